// Vectors of complex numbers, and the functions and shuffles that Gaussian fields need.
#pragma once

#include <cmath>
#include <cstdint>
#include <utility>

#include "philox.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {

using Index = std::int64_t;

constexpr double pi = 3.14159265358979323846;

// One complex number in each lane.
struct Complex {
  Floats re;
  Floats im;
};

GUMFIELD_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
GUMFIELD_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
GUMFIELD_INLINE Complex operator*(Complex a, Floats b) { return {a.re * b, a.im * b}; }
GUMFIELD_INLINE Complex operator*(Complex a, float b) { return {a.re * b, a.im * b}; }
GUMFIELD_INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
GUMFIELD_INLINE Complex times_i(Complex a) { return {-a.im, a.re}; }
GUMFIELD_INLINE Complex conjugate(Complex a) { return {a.re, -a.im}; }

// Starts to bring the value `distance` places on into the second-level cache. It need not exist.
GUMFIELD_INLINE void prefetch(const Complex* values, Index distance) {
  const std::uintptr_t address =
      reinterpret_cast<std::uintptr_t>(values) + distance * sizeof(Complex);
  for (std::size_t offset = 0; offset < sizeof(Complex); offset += 64) {
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    __builtin_prefetch(reinterpret_cast<const void*>(address + offset), 0, 2);
  }
}

// The first `count` lanes from memory, and zeros after them. It reads no further.
template <class Vector, class Value>
GUMFIELD_INLINE Vector load_first(const Value* source, Index count) {
  if (count >= lanes) return load<Vector>(source);
  Vector vector{};
  std::memcpy(&vector, source, count * sizeof(Value));
  return vector;
}

template <class Vector, class Value>
GUMFIELD_INLINE void store_first(Value* destination, Vector vector, Index count) {
  if (count >= lanes) {
    store(destination, vector);
  } else {
    const Vector copy = vector;  // Only this branch then needs it in memory.
    std::memcpy(destination, &copy, count * sizeof(Value));
  }
}

GUMFIELD_INLINE Floats magnitude(Floats x) { return x < 0 ? -x : x; }

GUMFIELD_INLINE Floats square_root(Floats x) {
#if defined(__AVX512F__)
  return _mm512_maskz_sqrt_ps(0xFFFF, x);
#elif defined(__AVX2__)
  return _mm256_sqrt_ps(x);
#elif defined(__SSE2__)
  return _mm_sqrt_ps(x);
#else
  for (int lane = 0; lane < lanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
#endif
}

// The polynomial with these coefficients, from the highest power down.
template <class... Rest>
GUMFIELD_INLINE Floats polynomial(Floats x, double highest, Rest... rest) {
  auto sum = splat<Floats>(highest);
  ((sum = sum * x + static_cast<float>(rest)), ...);
  return sum;
}

// A positive number as `mantissa` · 2^`exponent`, with the mantissa from √½ to √2.
struct Split {
  Floats mantissa;
  Floats exponent;
};

GUMFIELD_INLINE Split split_near_one(Floats x) {
  const Ints exponent = (bit_cast<Ints>(x) - bit_cast<std::int32_t>(0.70710678F)) >> 23;
  return {bit_cast<Floats>(bit_cast<Words>(x) - (bit_cast<Words>(exponent) << 23)),
          to_floats(exponent)};
}

// 2 to a whole power that gives a normal number.
GUMFIELD_INLINE Floats power_of_two(Ints exponent) {
  return bit_cast<Floats>((bit_cast<Words>(exponent) + 127) << 23);
}

// Uniform on (0, 1]. Its 31 bits resolve the far tail of its logarithm.
GUMFIELD_INLINE Floats positive_uniform(Words word) {
  return (to_floats(bit_cast<Ints>(word >> 1)) + 0.5F) * 0x1p-31F;
}

// The cosine and sine of a uniform angle. The lowest bit picks the half of the circle.
GUMFIELD_INLINE Complex unit_circle(Words word) {
  const Floats angle = (uniform(word) - 0.5F) * static_cast<float>(pi);
  const Floats square = angle * angle;
  const Floats cosine =
      polynomial(square, 1 / 479001600., -1 / 3628800., 1 / 40320., -1 / 720., 1 / 24., -1 / 2., 1);
  const Floats sine =
      polynomial(square, -1 / 39916800., 1 / 362880., -1 / 5040., 1 / 120., -1 / 6., 1);
  return {bit_cast<Floats>(bit_cast<Words>(cosine) ^ (~word << 31)), angle * sine};
}

// The cosine and sine of a phase in 2⁻³² of a cycle.
GUMFIELD_INLINE Complex turned_by(Words phase) {
  const Words from_bottom = phase + (1U << 30);
  const Complex on_right = unit_circle(from_bottom << 1 | 1);
  return on_right * (bit_cast<Ints>(from_bottom) < 0 ? splat<Floats>(-1) : splat<Floats>(1));
}

// Lane i of the result is lane `Pick::lane(i)` of `a` followed by `b`.
template <class Pick, int... i>
GUMFIELD_INLINE Floats shuffle(Floats a, Floats b, std::integer_sequence<int, i...> /*lanes*/) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Pick::lane(i)...);
#else
  return __builtin_shuffle(a, b, Ints{Pick::lane(i)...});
#endif
}

template <class Pick>
GUMFIELD_INLINE Floats shuffle(Floats a, Floats b) {
  return shuffle<Pick>(a, b, std::make_integer_sequence<int, lanes>());
}

// Within each four lanes, alternates between the first (or second) halves of two vectors.
template <int half>
struct Zip {
  static constexpr int lane(int i) { return i / 4 * 4 + 2 * half + i % 4 / 2 + i % 2 * lanes; }
};

// Alternates between the even (or odd) groups of `size` lanes of two vectors.
template <int size, int odd>
struct Groups {
  static constexpr int lane(int i) { return (i & size ? i - size + lanes : i) + odd * size; }
};

// Transposes four vectors within each four lanes, which on x86 is the cheap kind of shuffle.
GUMFIELD_INLINE void transpose_fours(Floats* rows) {
  const Floats a = shuffle<Zip<0>>(rows[0], rows[2]);
  const Floats b = shuffle<Zip<1>>(rows[0], rows[2]);
  const Floats c = shuffle<Zip<0>>(rows[1], rows[3]);
  const Floats d = shuffle<Zip<1>>(rows[1], rows[3]);
  rows[0] = shuffle<Zip<0>>(a, c);
  rows[1] = shuffle<Zip<1>>(a, c);
  rows[2] = shuffle<Zip<0>>(b, d);
  rows[3] = shuffle<Zip<1>>(b, d);
}

template <int size>
GUMFIELD_INLINE void transpose_groups(Floats* rows) {
  if constexpr (size < lanes) {
#pragma GCC unroll 16
    for (int row = 0; row < lanes; ++row) {
      if ((row & size) != 0) continue;
      const Floats even = shuffle<Groups<size, 0>>(rows[row], rows[row + size]);
      rows[row + size] = shuffle<Groups<size, 1>>(rows[row], rows[row + size]);
      rows[row] = even;
    }
    transpose_groups<2 * size>(rows);
  }
}

// Calls `put(j, column j)` for the square whose row i is `get(i)`.
template <class Get, class Put>
GUMFIELD_INLINE void transpose(const Get& get, const Put& put) {
  Floats rows[lanes];
#pragma GCC unroll 16
  for (int row = 0; row < lanes; ++row) rows[row] = get(row);
#pragma GCC unroll 4
  for (int row = 0; row < lanes; row += 4) transpose_fours(rows + row);
  transpose_groups<4>(rows);
#pragma GCC unroll 16
  for (int column = 0; column < lanes; ++column) put(column, rows[column]);
}

// A stretch of the words that `draw_array` of philox.py gives: four from each counter in turn.
template <int capacity>
class WordRun {
 public:
  WordRun(const Philox& philox, std::uint32_t sample, std::uint32_t step, Index first, Index count)
      : skipped_(first % 4) {
    // With the counters in this order, the transposition leaves the words in theirs.
    const auto lane = iota<Words>();
    Words position = lane % 4 * (lanes / 4) + lane / 4 + static_cast<std::uint32_t>(first / 4);
    const Index end = skipped_ + blocks_of(count, lanes) * lanes;
    for (Index done = 0; done < end; done += Index{4} * lanes, position += lanes) {
      const FourWords four = philox(position, sample, step);
      Floats rows[4];
      for (int i = 0; i < 4; ++i) rows[i] = bit_cast<Floats>(four.word[i]);
      transpose_fours(rows);
      for (Index i = 0; i < 4; ++i) store(words_ + done + i * lanes, rows[i]);
    }
  }

  // The vector that starts `offset` words into the stretch, a multiple of `lanes`.
  Words operator[](Index offset) const { return load<Words>(words_ + skipped_ + offset); }

 private:
  alignas(vector_bytes) std::uint32_t words_[capacity + 4 * lanes];
  Index skipped_;
};

}  // namespace gumfield::GUMFIELD_TARGET
