// This follows gumfield/samplers/gaussian/waves.py operation by operation, and that file says why.
// It is compiled without contraction, so each operation rounds as written.
#include "gaussian/waves.hpp"

#include <algorithm>

namespace gumfield::GUMFIELD_TARGET {
namespace {

using Run = WordRun<wave_run_length>;

// a · b + c in double precision, where the product is exact, and then rounded to a float.
GUMFIELD_INLINE Floats multiply_add(Floats a, Floats b, Floats c) {
  using Doubles = double __attribute__((vector_size(2 * vector_bytes)));
  const Doubles sum = __builtin_convertvector(a, Doubles) * __builtin_convertvector(b, Doubles) +
                      __builtin_convertvector(c, Doubles);
  return __builtin_convertvector(sum, Floats);
}

GUMFIELD_INLINE Floats multiply_add(Floats a, float b, Floats c) {
  return multiply_add(a, splat<Floats>(b), c);
}

template <class... Rest>
GUMFIELD_INLINE Floats horner(Floats x, float highest, Rest... rest) {
  auto sum = splat<Floats>(highest);
  ((sum = multiply_add(sum, x, splat<Floats>(rest))), ...);
  return sum;
}

// log 2, as a short part and the rest.
constexpr float log_2_head = 0.693359375F;
constexpr float log_2_tail = -2.12194442e-4F;

Floats pinned_log(Floats value) {
  const auto [mantissa, exponent] = split_near_one(value);
  const Floats x = mantissa - 1;
  const Floats square = x * x;
  const Floats cube = square * x;
  Floats series = horner(x, 0.0703768358F, -0.115146101F, 0.116769984F);
  series = multiply_add(series, cube, horner(x, -0.12420141F, 0.142493233F, -0.166680574F));
  series = multiply_add(series, cube, horner(x, 0.200007141F, -0.24999994F, 0.333333313F));
  series = multiply_add(series, cube, exponent * log_2_tail);
  return multiply_add(exponent, log_2_head, x - square * 0.5F + series);
}

Floats pinned_expm1(Floats x) {
  const Ints doublings = to_ints(horner(x, 1.44269502F, 0.5F));
  const Floats whole = to_floats(doublings);
  const Floats rest = multiply_add(whole, -log_2_tail, multiply_add(whole, -log_2_head, x));
  const Floats series = horner(rest, 1.98756912e-4F, 1.39819994e-3F, 8.33345205e-3F, 0.0416657962F,
                               0.166666657F, 0.5F);
  const Floats exp = (multiply_add(series, rest * rest, rest) + 1) * power_of_two(doublings);
  const Floats half = x * 0.5F;
  const Floats square = half * half;
  const Floats numerator = horner(square, -2.76076837e-16F, 2.00018794e-13F, -8.60467184e-11F,
                                  5.12229725e-8F, 1.48572235e-5F, 6.37261954e-4F, 4.89352457e-3F);
  const Floats denominator =
      horner(square, 1.19825836e-6F, 1.18534706e-4F, 2.26843474e-3F, 4.89352504e-3F);
  const Floats tanh = half < 4e-4F ? half : half * numerator / denominator;
  return x > 0.5F ? exp - 1 : tanh * (exp + 1);
}

Complex pinned_unit_circle(Words word) {
  const Floats angle = (uniform(word) - 0.5F) * static_cast<float>(pi);
  const Floats square = angle * angle;
  const auto one = splat<Floats>(1);
  Floats cosine = one;
  Floats sine = one;
#pragma GCC unroll 6
  for (int order = 12; order > 0; order -= 2) {
    cosine = multiply_add(square * cosine, static_cast<float>(-1.0 / (order * (order - 1))), one);
    sine = multiply_add(square * sine, static_cast<float>(-1.0 / (order * (order + 1))), one);
  }
  return {(word & 1) == 1 ? cosine : -cosine, angle * sine};
}

// A Student vector in the plane, with 2ν degrees of freedom.
Complex planar(Words radius_word, Words angle_word, float nu, bool is_lone_term) {
  constexpr float max_log_square = 41.4465332F;
  const Floats exponential = -pinned_log(positive_uniform(radius_word));
  Floats log_square = is_lone_term ? exponential * (1 / nu) : exponential / nu;
  log_square = log_square > max_log_square ? splat<Floats>(max_log_square) : log_square;
  return pinned_unit_circle(angle_word) * square_root(pinned_expm1(log_square));
}

}  // namespace

void draw_wave_run(const Philox& philox, std::uint32_t sample, int component,
                   const WaveCounts& counts, const WaveLaw& law, Index first, Index count,
                   WaveRun& waves) {
  const int ndim = counts.ndim;
  const Index term = first / counts.n_bands;
  const auto words = [&](Index row) {
    return Run(philox, sample, component, row * counts.n_waves() + first, count);
  };

  constexpr int n_vectors = wave_run_length / lanes;
  Floats unit[n_vectors][3] = {};
  for (Index plane = 0; plane < (ndim == 3 ? 2 : 1); ++plane) {
    const Run radii = words(2 * plane);
    const Run angles = words(2 * plane + 1);
    const float nu = law.nus[term] + static_cast<float>(plane);
    for (Index done = 0; done < count; done += lanes) {
      const Complex drawn = planar(radii[done], angles[done], nu, counts.n_terms == 1);
      auto& [x, y, z] = unit[done / lanes];
      if (plane == 0) {
        x = drawn.re;
        y = drawn.im;
      } else {
        z = square_root(multiply_add(y, y, multiply_add(x, x, splat<Floats>(1)))) * drawn.re;
      }
    }
  }

  for (int axis = 0; axis < ndim; ++axis) {
    const Run refills = words(4 + axis);
    const float* scales = law.metrics + term * ndim * ndim + axis;
    for (Index done = 0; done < count; done += lanes) {
      const auto& [x, y, z] = unit[done / lanes];
      Floats radians = ndim == 1 ? x * scales[0] : multiply_add(x, scales[0], y * scales[ndim]);
      if (ndim == 3) radians = multiply_add(z, scales[6], radians);
      const Floats coarse = radians * 0.159154937F;
      const Floats gap = magnitude(coarse) * 0x1p-23F;
      waves.coarse[axis][done / lanes] = coarse;
      waves.fine[axis][done / lanes] = uniform(refills[done]) * (gap < 1 ? gap : splat<Floats>(1));
    }
  }
  const Run phases = words(7);
  for (Index done = 0; done < count; done += lanes) waves.phases[done / lanes] = phases[done];
}

void draw_waves(std::array<std::uint32_t, 2> key, std::uint32_t sample, int component,
                const WaveCounts& counts, const WaveLaw& law, const Waves& waves) {
  const Philox philox(key);
  for (Index first = 0; first < counts.n_waves();) {
    const Index count = std::min<Index>(wave_run_length, counts.n_bands - first % counts.n_bands);
    WaveRun run;
    draw_wave_run(philox, sample, component, counts, law, first, count, run);
    for (Index i = 0; i < count; ++i, ++first) {
      for (int axis = 0; axis < counts.ndim; ++axis) {
        waves.coarse[first * counts.ndim + axis] = run.coarse[axis][i / lanes][i % lanes];
        waves.fine[first * counts.ndim + axis] = run.fine[axis][i / lanes][i % lanes];
      }
      waves.phases[first] = run.phases[i / lanes][i % lanes];
    }
  }
}

}  // namespace gumfield::GUMFIELD_TARGET
