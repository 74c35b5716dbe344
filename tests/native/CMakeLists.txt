# The core's kernels in a program of their own, for sanitisers and for other processors.
cmake_minimum_required(VERSION 3.19...3.31)
project(gumfield_check LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
set(GUMFIELD_PYTHON OFF)
add_subdirectory(../../src/native core)

add_executable(check check.cpp)
target_link_libraries(check PRIVATE kernels)
