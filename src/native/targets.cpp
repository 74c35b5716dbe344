#include "targets.hpp"

#include <algorithm>
#include <atomic>
#include <stdexcept>
#include <string>

namespace gumfield {
namespace {

std::atomic<Target>& chosen_target() {
  static std::atomic<Target> target{supported_targets().back()};
  return target;
}

}  // namespace

std::vector<Target> supported_targets() {
  std::vector<Target> targets{Target::generic};
#ifdef GUMFIELD_X86
  // These are the flags of CMakeLists.txt. The test also asks whether the system saves the
  // wide registers.
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi") && __builtin_cpu_supports("bmi2") &&
      __builtin_cpu_supports("popcnt")) {
    targets.push_back(Target::avx2);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
        __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")) {
      targets.push_back(Target::avx512);
    }
  }
#endif
  return targets;
}

Target current_target() { return chosen_target().load(std::memory_order_relaxed); }

void use_target(Target target) {
  const std::vector<Target> targets = supported_targets();
  if (std::find(targets.begin(), targets.end(), target) == targets.end()) {
    throw std::invalid_argument(std::string("this processor cannot run ") + name_of(target));
  }
  chosen_target().store(target);
}

const char* name_of(Target target) {
  switch (target) {
    case Target::avx512:
      return "AVX-512";
    case Target::avx2:
      return "AVX2";
    default:
      return "generic";
  }
}

}  // namespace gumfield
