// Vectors as wide as the registers of the instruction set that is being compiled for.
//
// They are the vector extensions of GCC and Clang: arithmetic acts on each lane, a comparison gives
// a lane of all ones where it holds, and `mask ? a : b` selects.
#pragma once

#include <cstddef>
#include <cstdint>
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>
#include <utility>

#ifdef __SSE2__
#include <immintrin.h>
#endif

#define GUMFIELD_INLINE inline __attribute__((always_inline))

namespace gumfield::GUMFIELD_TARGET {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32;
#else
constexpr int vector_bytes = 16;
#endif

// The number of 32-bit lanes.
constexpr int lanes = vector_bytes / 4;

using Floats = float __attribute__((vector_size(vector_bytes)));
using Ints = std::int32_t __attribute__((vector_size(vector_bytes)));
using Words = std::uint32_t __attribute__((vector_size(vector_bytes)));
using Longs = std::uint64_t __attribute__((vector_size(vector_bytes)));
using Bytes = std::uint8_t __attribute__((vector_size(vector_bytes)));

// The same bits as another type.
template <class To, class From>
GUMFIELD_INLINE To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// Loads and stores need no alignment.
template <class Vector>
GUMFIELD_INLINE Vector load(const void* source) {
  Vector vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

template <class Vector>
GUMFIELD_INLINE void store(void* destination, Vector vector) {
  std::memcpy(destination, &vector, sizeof vector);
}

// One value in every lane.
template <class Vector, class Scalar>
GUMFIELD_INLINE Vector splat(Scalar value) {
  using Lane = std::remove_reference_t<decltype(Vector{}[0])>;
  return static_cast<Lane>(value) - Vector{};
}

// 0, 1, 2 and so on.
template <class Vector>
GUMFIELD_INLINE Vector iota() {
  Vector vector{};
  for (unsigned lane = 0; lane < sizeof vector / sizeof vector[0]; ++lane) vector[lane] = lane;
  return vector;
}

GUMFIELD_INLINE Floats to_floats(Ints values) { return __builtin_convertvector(values, Floats); }

// Rounds towards zero.
GUMFIELD_INLINE Ints to_ints(Floats values) { return __builtin_convertvector(values, Ints); }

// The low byte of each lane, to `lanes` bytes of memory.
GUMFIELD_INLINE void store_low_bytes(std::uint8_t* destination, Ints values) {
#if defined(__AVX2__) && !defined(__AVX512F__)
  // GCC 12 would move the lanes one by one.
  const __m256i packed =
      _mm256_shuffle_epi8(bit_cast<__m256i>(values), _mm256_set1_epi32(0x0C080400));
  const __m128i both =
      _mm_unpacklo_epi32(_mm256_castsi256_si128(packed), _mm256_extracti128_si256(packed, 1));
  std::memcpy(destination, &both, lanes);
#else
  using Narrow = std::uint8_t __attribute__((vector_size(lanes)));
  store(destination, __builtin_convertvector(values, Narrow));
#endif
}

// The number of blocks of `size` that hold `count` things.
template <class Count, class Size>
constexpr Count blocks_of(Count count, Size size) {
  return (count + static_cast<Count>(size) - 1) / static_cast<Count>(size);
}

// An array that starts on a cache line. Its values are not initialised.
template <class Value>
class AlignedArray {
 public:
  AlignedArray() = default;
  explicit AlignedArray(std::size_t size)
      : values_(static_cast<Value*>(::operator new(size * sizeof(Value), alignment))) {}

  Value* data() const { return values_.get(); }
  Value& operator[](std::size_t index) const { return values_.get()[index]; }

 private:
  static constexpr std::align_val_t alignment{64};
  struct Free {
    void operator()(Value* values) const { ::operator delete(values, alignment); }
  };
  std::unique_ptr<Value, Free> values_;
};

}  // namespace gumfield::GUMFIELD_TARGET
