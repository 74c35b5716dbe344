# The native core, `gumfield._core`. `pip install` builds it through scikit-build-core, and
# `make core` builds it beside the Python source.
cmake_minimum_required(VERSION 3.19...3.31)
project(gumfield LANGUAGES CXX)

option(GUMFIELD_PYTHON "Build the Python module, and not only the kernels" ON)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
find_package(Threads REQUIRED)

add_library(common OBJECT scratch.cpp targets.cpp threads.cpp)
target_include_directories(common PUBLIC .)
target_compile_options(common PUBLIC -Wall -Wextra)
target_link_libraries(common PUBLIC Threads::Threads)

# These are compiled once for each instruction set, each time in a namespace of its own.
set(POTTS_SOURCES potts/gibbs.cpp potts/lockstep.cpp segmentation/sweeps.cpp)
set(KERNEL_SOURCES
  conditioning/counts.cpp conditioning/covariance.cpp conditioning/hmc.cpp
  gaussian/components.cpp gaussian/fft.cpp gaussian/fourier.cpp gaussian/spectral.cpp
  gaussian/transform.cpp gaussian/waves.cpp segmentation/trajectory.cpp ${POTTS_SOURCES})
# Far from the origin a frequency's last bit shows, so waves round alike everywhere.
set_source_files_properties(gaussian/waves.cpp PROPERTIES COMPILE_OPTIONS -ffp-contract=off)
# A label that rounding changes would change its neighbours, so Gibbs rounds alike everywhere.
set_source_files_properties(${POTTS_SOURCES} PROPERTIES COMPILE_OPTIONS -ffp-contract=off)

set(TARGETS generic)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "^(x86_64|AMD64|amd64)$")
  list(APPEND TARGETS avx2 avx512)
  target_compile_definitions(common PUBLIC GUMFIELD_X86)
endif()
set(FLAGS_avx2 -mavx2 -mfma -mbmi -mbmi2 -mpopcnt)
set(FLAGS_avx512 ${FLAGS_avx2} -mavx512f -mavx512bw -mavx512dq -mavx512vl)

# An inline function from outside that namespace, such as a method of std::vector, is compiled into
# every object that calls it, and the linker keeps the first copy. So the kernels are linked after
# all else, from the narrowest instruction set to the widest: no caller then gets a copy that its
# processor cannot run. Link-time optimisation would undo this.
add_library(kernels INTERFACE)
target_link_libraries(kernels INTERFACE common)
target_sources(kernels INTERFACE $<TARGET_OBJECTS:common>)
foreach(target IN LISTS TARGETS)
  add_library(kernels_${target} STATIC ${KERNEL_SOURCES})
  target_include_directories(kernels_${target} PRIVATE .)
  target_compile_definitions(kernels_${target} PRIVATE GUMFIELD_TARGET=${target})
  target_compile_options(kernels_${target} PRIVATE
    ${FLAGS_${target}} -Wall -Wextra -ffp-contract=fast -fno-math-errno)
  set_target_properties(kernels_${target} PROPERTIES INTERPROCEDURAL_OPTIMIZATION OFF)
  target_link_libraries(kernels INTERFACE kernels_${target})
endforeach()

if(GUMFIELD_PYTHON)
  find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
  execute_process(COMMAND "${Python_EXECUTABLE}" -m nanobind --cmake_dir
    OUTPUT_VARIABLE nanobind_ROOT OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  execute_process(COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
    OUTPUT_VARIABLE JAXLIB OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
  find_package(nanobind CONFIG REQUIRED)

  # Its symbols stay, for profilers.
  nanobind_add_module(_core NB_SUPPRESS_WARNINGS NOSTRIP
    bindings/python.cpp bindings/xla.cpp bindings/gaussian.cpp bindings/potts.cpp
    bindings/conditioning.cpp bindings/segmentation.cpp)
  target_include_directories(_core SYSTEM PRIVATE "${JAXLIB}/include")
  target_link_libraries(_core PRIVATE kernels)
  if(SKBUILD)
    install(TARGETS _core LIBRARY DESTINATION gumfield)
  else()
    set_target_properties(_core PROPERTIES
      LIBRARY_OUTPUT_DIRECTORY "${PROJECT_SOURCE_DIR}/../gumfield")
  endif()
endif()
