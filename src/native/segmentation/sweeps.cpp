#include "segmentation/sweeps.hpp"

#include <algorithm>

#include "scratch.hpp"
#include "segmentation/arithmetic.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

constexpr int outside = 255;
constexpr int n_colours = 4;
// The steps to the neighbours. The first four are those along the axes.
constexpr int offsets[8][2] = {{-1, 0},  {1, 0},  {0, -1}, {0, 1},
                               {-1, -1}, {-1, 1}, {1, -1}, {1, 1}};

// The labels have a border, and rows of whole vectors, so that a neighbour is a plain offset.
class Sweeps {
 public:
  explicit Sweeps(const SweepsJob& job)
      : job_(job),
        n_vectors_(blocks_of(job.width, lanes)),
        pitch_(n_vectors_ * lanes + 2),
        labels_(place_of(n_colours, 0)),
        words_(job.height * n_vectors_) {}

  void run(Team& team) const {
    [[maybe_unused]] const WithoutSubnormals mode;
    const Index width = job_.width;
    const Index n_rows = n_colours * job_.height;
    const auto row_of = [&](Index row) {
      return labels_.data() + place_of(row / job_.height, row % job_.height);
    };
    std::fill_n(labels_.data(), place_of(n_colours, 0), outside);
    for (Index row = 0; row < n_rows; ++row) {
      std::copy_n(job_.labels + row * width, width, row_of(row));
    }
    std::fill_n(job_.probabilities, n_rows * width * job_.n_classes, 0);
    std::fill_n(job_.surprise, n_rows * width, 0);

    for (int sweep = 0; sweep < job_.n_sweeps; ++sweep) {
      team.check_interrupt();
      draw_words(sweep);
      for (int colour = 0; colour < n_colours; ++colour) {
        job_.neighbors == 4 ? update<4>(colour) : update<8>(colour);
      }
    }
    for (Index row = 0; row < n_rows; ++row) {
      std::copy_n(row_of(row), width, job_.new_labels + row * width);
    }
  }

 private:
  // A counter's four words serve the four colours.
  void draw_words(int sweep) const {
    const Philox philox(job_.key);
    for (Index row = 0; row < job_.height; ++row) {
      for (Index vector = 0; vector < n_vectors_; ++vector) {
        const auto first = static_cast<std::uint32_t>(row * job_.width + vector * lanes);
        words_[row * n_vectors_ + vector] = philox(iota<Words>() + first, sweep, 0);
      }
    }
  }

  template <int n_neighbors>
  void update(int colour) const {
    const int n_classes = job_.n_classes;
    const Index plane = job_.height * job_.width;
    const float factor = job_.factor;
    const float least_weight = 1 / (factor * factor * (factor * factor));
    Index steps[n_neighbors];
    for (int index = 0; index < n_neighbors; ++index) {
      const int y = colour / 2 + offsets[index][0];
      const int x = colour % 2 + offsets[index][1];
      steps[index] = place_of(2 * (y & 1) + (x & 1), y >> 1) + (x >> 1) - place_of(colour, 0);
    }
    for (Index row = 0; row < job_.height; ++row) {
      for (Index vector = 0; vector < n_vectors_; ++vector) {
        const Index count = job_.width - vector * lanes;
        const Index site = row * job_.width + vector * lanes;
        const Index first = colour * n_classes * plane + site;
        int* here = labels_.data() + place_of(colour, row) + vector * lanes;
        Ints neighbors[n_neighbors];
#pragma GCC unroll 8
        for (int index = 0; index < n_neighbors; ++index) {
          neighbors[index] = load<Ints>(here + steps[index]);
        }

        Floats joint[outside];
        Floats prior_total{};
        Floats total{};
        for (int k = 0; k < n_classes; ++k) {
          auto weight = splat<Floats>(least_weight);
#pragma GCC unroll 8
          for (const Ints neighbor : neighbors) weight = neighbor == k ? weight * factor : weight;
          joint[k] = weight * load_first<Floats>(job_.likelihood + first + k * plane, count);
          prior_total += weight;
          total += joint[k];
        }
        const Floats target = total * uniform(words_[row * n_vectors_ + vector].word[colour]);
        const Floats scale = 1 / total;
        Ints label{};
        Floats bound{};
        for (int k = 0; k < n_classes; ++k) {
          bound += joint[k];
          if (k + 1 < n_classes) label -= target >= bound;
          add(job_.probabilities + first + k * plane, joint[k] * scale, count);
        }
        add(job_.surprise + colour * plane + site, prior_total * scale, count);
        store(here, load<Ints>(here) == outside ? outside : label);
      }
    }
  }

  static GUMFIELD_INLINE void add(float* sums, Floats terms, Index count) {
    store_first(sums, load_first<Floats>(sums, count) + terms, count);
  }

  // Of a row's first site.
  Index place_of(Index colour, Index row) const {
    return (colour * (job_.height + 2) + row + 1) * pitch_ + 1;
  }

  const SweepsJob job_;
  const Index n_vectors_;
  const Index pitch_;
  const Scratch<int> labels_;
  const Scratch<FourWords> words_;
};

}  // namespace

void run_sweeps(const SweepsJob& job, Team& team) { Sweeps(job).run(team); }

}  // namespace gumfield::GUMFIELD_TARGET
