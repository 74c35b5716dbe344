// Draws from the Potts conditional, p(k) ∝ exp(β · neighbours of class k), for a vector of sites at
// a time. The arithmetic is that of gumfield/samplers/potts/conditional.py, in the same order and
// with no fused multiply-add, so the two give the same labels.
//
// A site is a byte, and the four bytes of a 32-bit lane go with that lane of four vectors of random
// words. So nothing moves between lanes.
//
// Each way of drawing has two steps. `summarize` reduces the neighbours of a vector of sites, which
// `neighbor(index)` loads, to a `Summary`. `draw` takes that to labels, for the first `n_bytes` of
// each lane.
#pragma once

#include <array>
#include <cstdint>

#ifdef __aarch64__
#include <arm_neon.h>
#endif

#include "philox.hpp"
#include "potts/gibbs.hpp"
#include "potts/lattice.hpp"
#include "vectors.hpp"

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "A lane's low byte must come first.");

namespace gumfield::GUMFIELD_TARGET {

// Looks weights up by counts of neighbours.
class WeightTable {
 public:
  explicit WeightTable(const ClassWeights& weights, float subtracted = 0) {
    for (std::size_t count = 0; count < weights.size(); ++count) {
      weights_[count] = weights[count] - subtracted;
    }
  }

  // For the count in the four bits of each lane from `shift` up.
  GUMFIELD_INLINE Floats operator()(Bytes counts, int shift) const {
    const Words index = bit_cast<Words>(counts) >> shift;
#if defined(__AVX512F__)
    return _mm512_maskz_permutexvar_ps(0xFFFF, bit_cast<__m512i>(index), load<Floats>(weights_));
#elif defined(__AVX2__)
    // This permutation reads three bits. The fourth is set only in a count of 8.
    const auto is_eight = bit_cast<Floats>(bit_cast<Words>(counts) << (28 - shift));
    return _mm256_blendv_ps(
        _mm256_permutevar8x32_ps(load<Floats>(weights_), bit_cast<__m256i>(index)),
        splat<Floats>(weights_[8]), is_eight);
#elif defined(__aarch64__)
    const Words bytes = (index & 15U) * 0x04040404U + 0x03020100U;
    return bit_cast<Floats>(vqtbl3q_u8(load<uint8x16x3_t>(weights_), bit_cast<uint8x16_t>(bytes)));
#else
    Floats result{};
    for (int lane = 0; lane < lanes; ++lane) result[lane] = weights_[index[lane] & 15U];
    return result;
#endif
  }

 private:
  alignas(vector_bytes) float weights_[16] = {};
};

// For up to 8 classes: every class is weighed.
template <int n_classes>
class ByClass {
 public:
  // The counts of the classes. Each takes four bits, so two share a byte.
  using Summary = std::array<Bytes, (n_classes + 1) / 2>;

  explicit ByClass(const GibbsJob& job)
      : weight_(job.weights), has_diagonals_(job.lattice.neighbors == 8) {}

  template <class Neighbor>
  GUMFIELD_INLINE Summary summarize(const Neighbor& neighbor) const {
    Summary counts{};
#pragma GCC unroll 8
    for (int index = 0; index < 8; ++index) {
      if (index == 4 && !has_diagonals_) break;
      const Bytes labels = neighbor(index);
#pragma GCC unroll 4
      for (int label = 0; label < n_classes; label += 2) counts[label / 2] += tally(labels, label);
    }
    return counts;
  }

  GUMFIELD_INLINE Bytes draw(const Summary& counts, const FourWords& random,
                             int n_bytes = 4) const {
    Ints labels{};
#pragma GCC unroll 4
    for (int byte = 3; byte >= 0; --byte) {
      if (byte >= n_bytes) continue;
      Floats bounds[n_classes];
#pragma GCC unroll 8
      for (int label = 0; label < n_classes; ++label) {
        const Floats weight = weight_(counts[label / 2], 8 * byte + 4 * (label % 2));
        bounds[label] = label == 0 ? weight : bounds[label - 1] + weight;
      }
      const Floats target = uniform(random.word[byte]) * bounds[n_classes - 1];
      labels <<= 8;
#pragma GCC unroll 8
      for (int label = 0; label < n_classes - 1; ++label) {
#ifdef __AVX512F__
        labels = target >= bounds[label] ? labels + 1 : labels;  // One masked addition.
#else
        labels -= target >= bounds[label];
#endif
      }
    }
    return bit_cast<Bytes>(labels);
  }

 private:
  // 0x01 where the label is `even`, 0x10 where it is the next one, and 0 elsewhere.
  static GUMFIELD_INLINE Bytes tally(Bytes labels, int even) {
#ifdef __AVX2__
    // A byte shuffle looks each label up in a table, and gives 0 for `outside`.
    const auto table = splat<Longs>(std::uint64_t{0x1001} << 8 * even);
#endif
#if defined(__AVX512F__)
    return bit_cast<Bytes>(
        _mm512_shuffle_epi8(bit_cast<__m512i>(table), bit_cast<__m512i>(labels)));
#elif defined(__AVX2__)
    return bit_cast<Bytes>(
        _mm256_shuffle_epi8(bit_cast<__m256i>(table), bit_cast<__m256i>(labels)));
#else
    return (bit_cast<Bytes>(labels == splat<Bytes>(even)) & 0x01) |
           (bit_cast<Bytes>(labels == splat<Bytes>(even + 1)) & 0x10);
#endif
  }

  WeightTable weight_;
  bool has_diagonals_;
};

// For more classes, at a cost that does not grow with K. Every class has the base weight, and what
// a class has beyond it goes to its first neighbour.
class ByNeighbor {
 public:
  // The neighbours themselves. Diagonal ones that the lattice lacks are outside.
  using Summary = std::array<Bytes, 8>;

  explicit ByNeighbor(const GibbsJob& job)
      : excess_(job.weights, job.weights[0]),
        base_total_(splat<Floats>(static_cast<float>(job.n_classes) * job.weights[0])),
        inverse_base_(splat<Floats>(1 / job.weights[0])),
        last_class_(splat<Floats>(job.n_classes - 1)),
        n_neighbors_(job.lattice.neighbors) {}

  template <class Neighbor>
  GUMFIELD_INLINE Summary summarize(const Neighbor& neighbor) const {
    Summary neighbors;
#pragma GCC unroll 8
    for (int index = 0; index < 8; ++index) {
      neighbors[index] = index < 4 || n_neighbors_ == 8 ? neighbor(index) : splat<Bytes>(outside);
    }
    return neighbors;
  }

  GUMFIELD_INLINE Bytes draw(const Summary& neighbors, const FourWords& random,
                             int n_bytes = 4) const {
    const Summary counts = counts_at_first(neighbors);
    Words labels{};
#pragma GCC unroll 4
    for (int byte = 0; byte < 4; ++byte) {
      if (byte >= n_bytes) break;
      Floats starts[8];
      Floats total = base_total_;
#pragma GCC unroll 8
      for (int index = 0; index < 8; ++index) {
        starts[index] = total;
        total += excess_(counts[index], 8 * byte);
      }
      const Floats target = uniform(random.word[byte]) * total;
      const Floats by_base = target * inverse_base_;
      Words chosen = bit_cast<Words>(to_ints(by_base < last_class_ ? by_base : last_class_));
      chosen <<= 8 * byte;
#pragma GCC unroll 8
      for (int index = 0; index < 8; ++index) {
        chosen = target >= starts[index] ? bit_cast<Words>(neighbors[index]) : chosen;
      }
      labels |= chosen & (0xFFU << 8 * byte);
    }
    return bit_cast<Bytes>(labels);
  }

 private:
  // For each neighbour, the count of its class if it is the first of that class, and otherwise 0.
  static GUMFIELD_INLINE Summary counts_at_first(const Summary& neighbors) {
    Summary counts;
#pragma GCC unroll 8
    for (int index = 0; index < 8; ++index) {
      counts[index] = neighbors[index] == outside ? Bytes{} : splat<Bytes>(1);
    }
#pragma GCC unroll 8
    for (int index = 0; index < 8; ++index) {
#pragma GCC unroll 8
      for (int later = index + 1; later < 8; ++later) {
        const Bytes taken = neighbors[later] == neighbors[index] ? counts[later] : Bytes{};
        counts[index] += taken;
        counts[later] -= taken;
      }
    }
    return counts;
  }

  WeightTable excess_;
  Floats base_total_, inverse_base_, last_class_;
  int n_neighbors_;
};

// Calls `use` with the conditional that serves this job.
template <int n_classes = 2, class Use>
void with_conditional(const GibbsJob& job, const Use& use) {
  if constexpr (n_classes > 8) {
    use(ByNeighbor(job));
  } else if (job.n_classes == n_classes) {
    use(ByClass<n_classes>(job));
  } else {
    with_conditional<n_classes + 1>(job, use);
  }
}

// The labels of the start: the upper half of each word's product with K, which is below 256.
GUMFIELD_INLINE Bytes uniform_labels(const FourWords& random, std::uint32_t n_classes) {
  Words labels{};
  for (int byte = 0; byte < 4; ++byte) {
    const Words word = random.word[byte];
    labels |= ((word >> 16) * n_classes + ((word & 0xFFFFU) * n_classes >> 16)) >> 16 << 8 * byte;
  }
  return bit_cast<Bytes>(labels);
}

}  // namespace gumfield::GUMFIELD_TARGET
