// The paper's stopping rule: stop when fewer than 5% of the sites differ from their most frequent
// class in the previous 10 images. A tie goes to the lowest class.
//
// The images are kept bit-sliced: a vector holds one bit of the labels of a block, which is eight
// vectors of sites. So they take 10 bits a site at K = 2, and one operation serves a whole block.
#pragma once

#include <array>
#include <cstdint>

#include "potts/gibbs.hpp"
#include "scratch.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {

constexpr int window = 10;
constexpr int block_sites = 8 * vector_bytes;

// The rule fires when fewer sites than this are unsettled.
inline std::int64_t unsettled_limit(const Lattice& lattice) {
  constexpr int percent = 5;
  return blocks_of(percent * lattice.height * lattice.width, 100);
}

// The last images of a run, or of several in lockstep.
class History {
 public:
  History(std::int64_t n_blocks, int n_classes)
      : n_classes_(n_classes),
        n_bits_(32 - __builtin_clz(n_classes - 1)),
        images_(n_blocks * n_bits_ * window) {}

  // Puts a block's labels after this sweep in the place of its oldest ones.
  void record(std::int64_t block, int sweep, const std::uint8_t* labels) {
    Words* past = images_.data() + block * n_bits_ * window;
    for (int bit = 0; bit < n_bits_; ++bit) {
      past[bit * window + sweep % window] = slice(labels, bit);
    }
  }

  // Where these labels differ from their site's most frequent class. Bit `v` of a byte stands for
  // that byte of the block's vector `v`.
  Words unsettled(std::int64_t block, const std::uint8_t* labels) const {
    const Words* past = images_.data() + block * n_bits_ * window;
    Words current[8];
    for (int bit = 0; bit < n_bits_; ++bit) current[bit] = slice(labels, bit);
    const Votes to_beat = votes(past, [&](int bit) { return current[bit]; });

    // Where a rival has more votes than the current class, or as many and a lower label.
    const auto beats = [&](auto rival) {
      Words ahead{};
      for (int bit = 0; bit < n_bits_; ++bit) ahead = greater(current[bit], rival(bit), ahead);
      const Votes digits = votes(past, rival);
#pragma GCC unroll 4
      for (int digit = 0; digit < 4; ++digit) ahead = greater(digits[digit], to_beat[digit], ahead);
      return ahead;
    };

    // The rivals are all classes, or the labels of the past images if those are fewer.
    Words beaten{};
    if (n_classes_ <= window) {
      for (int label = 0; label < n_classes_; ++label) {
        beaten |= beats([&](int bit) { return -splat<Words>(label >> bit & 1); });
      }
    } else {
      for (int image = 0; image < window; ++image) {
        beaten |= beats([&](int bit) { return past[bit * window + image]; });
      }
    }
    return beaten;
  }

 private:
  // A count for each site, as binary digits, the lowest first.
  using Votes = std::array<Words, 4>;

  struct Sum {
    Words digit, carry;
  };

  // One bit of a block's labels.
  static GUMFIELD_INLINE Words slice(const std::uint8_t* labels, int bit) {
    Words sliced{};
#pragma GCC unroll 8
    for (int vector = 0; vector < 8; ++vector) {
      sliced |= (load<Words>(labels + vector * vector_bytes) >> bit & 0x01010101U) << vector;
    }
    return sliced;
  }

  // In how many past images each site has the label whose bits `label` gives.
  template <class Label>
  GUMFIELD_INLINE Votes votes(const Words* past, Label label) const {
    Words match[window];
#pragma GCC unroll 10
    for (Words& image : match) image = ~Words{};
    for (int bit = 0; bit < n_bits_; ++bit) {
      const Words wanted = label(bit);
#pragma GCC unroll 10
      for (int image = 0; image < window; ++image) {
        match[image] &= ~(past[bit * window + image] ^ wanted);
      }
    }
    static_assert(window == 10, "This tree of adders has ten inputs.");
    const Sum first = add(match[0], match[1], match[2]);
    const Sum second = add(match[3], match[4], match[5]);
    const Sum third = add(match[6], match[7], match[8]);
    const Sum digits = add(first.digit, second.digit, third.digit);
    const Sum carries = add(first.carry, second.carry, third.carry);
    const Sum ones = add(digits.digit, match[9], Words{});
    const Sum twos = add(carries.digit, digits.carry, ones.carry);
    const Sum fours = add(carries.carry, twos.carry, Words{});
    return {ones.digit, twos.digit, fours.digit, fours.carry};
  }

  static GUMFIELD_INLINE Sum add(Words a, Words b, Words c) {
    return {a ^ b ^ c, (a & b) | ((a ^ b) & c)};
  }

  // One step in comparing two numbers from their lowest digits up: where is the first greater?
  static GUMFIELD_INLINE Words greater(Words first, Words second, Words so_far) {
    return so_far ^ ((first ^ second) & (first ^ so_far));
  }

  int n_classes_, n_bits_;
  Scratch<Words> images_;  // By block, bit and image.
};

}  // namespace gumfield::GUMFIELD_TARGET
