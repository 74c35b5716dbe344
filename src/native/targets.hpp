// The instruction sets that the kernels are compiled for, and the choice among them at run time.
//
// A kernel's source is compiled once per set, inside `namespace gumfield::GUMFIELD_TARGET`. It may
// have no global that is initialised at load time, since that code would run on every processor.
#pragma once

#include <cstdint>
#include <vector>

namespace gumfield {

enum class Target : std::uint8_t { generic, avx2, avx512 };

// The sets that this build has and this processor runs, from the narrowest to the widest.
std::vector<Target> supported_targets();

// The set in use: the widest, unless a test has called `use_target`.
Target current_target();

// Throws std::invalid_argument if the set is not supported.
void use_target(Target target);

const char* name_of(Target target);

}  // namespace gumfield

// Declares a kernel's entry point in each set's namespace. Use it in `namespace gumfield`.
#define GUMFIELD_DECLARE_KERNEL(...) \
  namespace generic {                \
  __VA_ARGS__;                       \
  }                                  \
  namespace avx2 {                   \
  __VA_ARGS__;                       \
  }                                  \
  namespace avx512 {                 \
  __VA_ARGS__;                       \
  }

// The version of that entry point for the set in use: `GUMFIELD_KERNEL(sweep)(job, team)`.
#ifdef GUMFIELD_X86
#define GUMFIELD_KERNEL(name)                                                            \
  (::gumfield::current_target() == ::gumfield::Target::avx512 ? ::gumfield::avx512::name \
   : ::gumfield::current_target() == ::gumfield::Target::avx2 ? ::gumfield::avx2::name   \
                                                              : ::gumfield::generic::name)
#else
#define GUMFIELD_KERNEL(name) (::gumfield::generic::name)
#endif
