// Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC 2011), with one counter in each lane.
//
// It gives the words of gumfield/samplers/philox.py, where the counter is
// (position, sample, step, part).
#pragma once

#include <array>
#include <cstdint>

#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {

// Four words in each lane: a counter, or the random words that it gives.
struct FourWords {
  Words word[4];
};

class Philox {
 public:
  explicit Philox(std::array<std::uint32_t, 2> key) {
    for (std::uint32_t round = 0; round < n_rounds; ++round) {
      round_keys_[round][0] = key[0] + round * 0x9E3779B9U;
      round_keys_[round][1] = key[1] + round * 0xBB67AE85U;
    }
  }

  GUMFIELD_INLINE FourWords operator()(Words position, std::uint32_t sample, std::uint32_t step,
                                       std::uint32_t part = 0) const {
    return (*this)({{position, splat<Words>(sample), splat<Words>(step), splat<Words>(part)}});
  }

#ifdef __SSE2__
  // x86 multiplies only every other lane to 64 bits. So the even and the odd lanes go through the
  // rounds apart, each in the low half of a 64-bit lane whose high half is ignored.
  GUMFIELD_INLINE FourWords operator()(const FourWords& counter) const {
    Longs even[4];
    Longs odd[4];
    for (int i = 0; i < 4; ++i) {
      even[i] = bit_cast<Longs>(counter.word[i]);
      odd[i] = even[i] >> 32;
    }
#pragma GCC unroll 10
    for (const auto& keys : round_keys_) {
      round(even, keys);
      round(odd, keys);
    }
    FourWords result;
    for (int i = 0; i < 4; ++i) {
      result.word[i] = bit_cast<Words>((even[i] & 0xFFFFFFFFU) | (odd[i] << 32));
    }
    return result;
  }
#else
  GUMFIELD_INLINE FourWords operator()(const FourWords& counter) const {
    FourWords state = counter;
    for (const auto& keys : round_keys_) {
      const Words* word = state.word;
      state = {{high_product(word[2], multipliers[1]) ^ word[1] ^ keys[0], word[2] * multipliers[1],
                high_product(word[0], multipliers[0]) ^ word[3] ^ keys[1],
                word[0] * multipliers[0]}};
    }
    return state;
  }
#endif

  // Fills `count` vectors with the words of consecutive positions, from `position` on. There must
  // be room for one more.
  void fill(std::uint32_t position, std::uint32_t sample, std::uint32_t step, std::uint32_t part,
            FourWords* words, std::int64_t count) const {
#ifdef __SSE2__
    // Each round waits for the last, so four sets of counters go through the rounds side by side.
    // Within 16 bytes, a set has positions 0 and 1 or 2 and 3, which one shuffle puts in order.
    constexpr int n_sets = 4;
    const Longs first = (iota<Longs>() >> 1 << 2) + (iota<Longs>() & 1U) + position;
    const Philox generator = *this;  // No store to `words` can change this copy.
    for (std::int64_t index = 0; index < count; index += n_sets / 2) {
      Longs sets[n_sets][4];
#pragma GCC unroll 4
      for (int set = 0; set < n_sets; ++set) {
        sets[set][0] = first + (index + set / 2) * lanes + 2 * (set % 2);
        sets[set][1] = splat<Longs>(sample);
        sets[set][2] = splat<Longs>(step);
        sets[set][3] = splat<Longs>(part);
      }
#pragma GCC unroll 10
      for (const auto& keys : generator.round_keys_) {
#pragma GCC unroll 4
        for (auto& set : sets) round(set, keys);
      }
#pragma GCC unroll 2
      for (int set = 0; set < n_sets; set += 2) {
#pragma GCC unroll 4
        for (int i = 0; i < 4; ++i) {
          words[index + set / 2].word[i] = low_halves(sets[set][i], sets[set + 1][i]);
        }
      }
    }
#else
    for (std::int64_t index = 0; index < count; ++index, position += lanes) {
      words[index] = (*this)(iota<Words>() + position, sample, step, part);
    }
#endif
  }

 private:
  static constexpr std::uint32_t n_rounds = 10;
  static constexpr std::uint32_t multipliers[2] = {0xD2511F53U, 0xCD9E8D57U};

#ifdef __SSE2__
  static GUMFIELD_INLINE Longs product(Longs words, std::uint32_t multiplier) {
    const Longs factor = splat<Longs>(multiplier);
#if defined(__AVX512F__)
    // The form without a mask makes GCC 12 warn of an uninitialised value in its own header.
    return bit_cast<Longs>(
        _mm512_maskz_mul_epu32(0xFF, bit_cast<__m512i>(words), bit_cast<__m512i>(factor)));
#elif defined(__AVX2__)
    return bit_cast<Longs>(_mm256_mul_epu32(bit_cast<__m256i>(words), bit_cast<__m256i>(factor)));
#else
    return bit_cast<Longs>(_mm_mul_epu32(bit_cast<__m128i>(words), bit_cast<__m128i>(factor)));
#endif
  }

  static GUMFIELD_INLINE void round(Longs (&word)[4], const std::uint32_t (&keys)[2]) {
    const Longs first = product(word[0], multipliers[0]);
    const Longs third = product(word[2], multipliers[1]);
    word[0] = (third >> 32) ^ word[1] ^ bit_cast<Longs>(splat<Words>(keys[0]));
    word[1] = third;
    word[2] = (first >> 32) ^ word[3] ^ bit_cast<Longs>(splat<Words>(keys[1]));
    word[3] = first;
  }

  // In each 16 bytes, the two words of `first` and then the two of `second`.
  static GUMFIELD_INLINE Words low_halves(Longs first, Longs second) {
    const auto a = bit_cast<Floats>(first);
    const auto b = bit_cast<Floats>(second);
#if defined(__AVX512F__)
    return bit_cast<Words>(_mm512_shuffle_ps(a, b, 0x88));
#elif defined(__AVX2__)
    return bit_cast<Words>(_mm256_shuffle_ps(a, b, 0x88));
#else
    return bit_cast<Words>(_mm_shuffle_ps(a, b, 0x88));
#endif
  }
#else
  static GUMFIELD_INLINE Words high_product(Words words, std::uint32_t multiplier) {
    Words high{};
    for (int lane = 0; lane < lanes; ++lane) {
      high[lane] = static_cast<std::uint32_t>((std::uint64_t{words[lane]} * multiplier) >> 32);
    }
    return high;
  }
#endif

  std::uint32_t round_keys_[n_rounds][2];
};

// Uniform on [0, 1), from the top 24 bits.
GUMFIELD_INLINE Floats uniform(Words word) {
  return to_floats(bit_cast<Ints>(word >> 8)) * 0x1p-24F;
}

}  // namespace gumfield::GUMFIELD_TARGET
