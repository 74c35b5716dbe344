// The functions of vectors that a posterior needs, and the mode in which it computes.
#pragma once

#include "gaussian/complex.hpp"

namespace gumfield::GUMFIELD_TARGET {

constexpr float log_2 = 0.69314718055994531F;

GUMFIELD_INLINE Floats larger(Floats a, Floats b) { return a > b ? a : b; }

// For x from −87 to 0, to a relative error of 4e-6.
GUMFIELD_INLINE Floats exponential(Floats x) {
  const Ints whole = to_ints(x * (1 / log_2) - 0.5F);
  const Floats rest = x - to_floats(whole) * log_2;
  return polynomial(rest, 1 / 120., 1 / 24., 1 / 6., 1 / 2., 1, 1) * power_of_two(whole);
}

// Of a positive normal number, by the series of log((1 + s) / (1 − s)).
GUMFIELD_INLINE Floats logarithm(Floats x) {
  const Split split = split_near_one(x);
  const Floats s = (split.mantissa - 1) / (split.mantissa + 1);
  return s * polynomial(s * s, 2 / 7., 2 / 5., 2 / 3., 2) + split.exponent * log_2;
}

GUMFIELD_INLINE double sum_of_lanes(Floats x) {
  double sum = 0;
  for (int lane = 0; lane < lanes; ++lane) sum += x[lane];
  return sum;
}

// While it lives, its thread takes subnormal numbers for 0. Products of small probabilities are
// often that small, and many x86 processors take a hundred times as long over them.
class WithoutSubnormals {
 public:
#ifdef __SSE2__
  WithoutSubnormals() : mode_(_mm_getcsr()) {
    _mm_setcsr(mode_ | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
  }
  ~WithoutSubnormals() { _mm_setcsr(mode_); }
  WithoutSubnormals(const WithoutSubnormals&) = delete;
  WithoutSubnormals& operator=(const WithoutSubnormals&) = delete;

 private:
  unsigned mode_;
#endif
};

}  // namespace gumfield::GUMFIELD_TARGET
