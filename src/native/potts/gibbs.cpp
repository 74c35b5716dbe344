// The chain: its start, its sweeps, and how they are shared among threads.
//
// A sweep is cut into passes. A pass takes the colours that follow each other on the same part of
// the rows. No two of those rows are neighbours, so the pass is cut into bands of rows that depend
// on nothing in each other. A band is a task for one thread, and stays in its nearest cache.
//
// A site's random word depends only on its place, so neither the bands nor the threads nor the
// width of the vectors show in the result.
#include "potts/gibbs.hpp"

#include <algorithm>
#include <atomic>
#include <cstdint>
#include <cstring>
#include <memory>
#include <optional>
#include <vector>

#include "philox.hpp"
#include "potts/conditional.hpp"
#include "potts/lattice.hpp"
#include "potts/stopping.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int64_t;
using std::uint32_t;
using std::uint8_t;

// The sites of one colour in a band.
constexpr int64_t band_sites = 2048;
// The sites of a map for each thread that shares it.
constexpr int64_t sites_per_thread = 1 << 14;
// The words that are drawn at once.
constexpr int word_group = 2 * vector_bytes;

// A thread's working space for one band.
struct Scratch {
  Scratch(int64_t colour_sites, int64_t all_sites)
      : stride((blocks_of(colour_sites, word_group) + 1) * word_group + vector_bytes),
        random(stride / vector_bytes),
        summaries(8 * stride),
        labels(all_sites + block_sites) {}

  int64_t stride;
  AlignedArray<FourWords> random;
  // The parts of a `Summary`, `stride` apart.
  AlignedArray<uint8_t> summaries;
  // The new labels of the band, one colour after the other.
  AlignedArray<uint8_t> labels;
};

// Draws the labels of these sites of one colour, from the words in `scratch.random`.
template <class Conditional>
void draw_labels(const GibbsJob& job, const Image& image, Colour sites, const Scratch& scratch,
                 uint8_t* labels) {
  using Neighbors = typename Conditional::Neighbors;
  using Summary = typename Conditional::Summary;
  constexpr int n_neighbors = std::tuple_size_v<Neighbors>;
  constexpr int n_parts = std::tuple_size_v<Summary>;
  uint8_t* const summaries = scratch.summaries.data();
  const FourWords* const random = scratch.random.data();
  const int64_t stride = scratch.stride;
  const int64_t width = sites.columns.count;

  // A row's last vector runs over into the next row's place, which is written after it.
  const int64_t left = image.offset(sites.columns.first - 1);
  const int64_t middle = image.offset(sites.columns.first);
  for (int64_t row = 0; row < sites.rows.count; ++row) {
    const uint8_t* above = image.row(sites.rows[row] - 1);
    const uint8_t* level = image.row(sites.rows[row]);
    const uint8_t* below = image.row(sites.rows[row] + 1);
    const uint8_t* around[8] = {above + middle, below + middle,   level + left, level + left + 1,
                                above + left,   above + left + 1, below + left, below + left + 1};
    for (int64_t column = 0; column < width; column += vector_bytes) {
      Neighbors neighbors;
#pragma GCC unroll 8
      for (int i = 0; i < n_neighbors; ++i) neighbors[i] = load<Bytes>(around[i] + column);
      const Summary summary = Conditional::summarize(neighbors);
#pragma GCC unroll 8
      for (int i = 0; i < n_parts; ++i)
        store(summaries + i * stride + row * width + column, summary[i]);
    }
  }

  const Conditional conditional(job);
  for (int64_t site = 0; site < sites.size(); site += vector_bytes) {
    Summary summary;
#pragma GCC unroll 8
    for (int i = 0; i < n_parts; ++i) summary[i] = load<Bytes>(summaries + i * stride + site);
    store(labels + site, conditional.draw(summary, random[site / vector_bytes]));
  }
}

using DrawLabels = void (*)(const GibbsJob&, const Image&, Colour, const Scratch&, uint8_t*);

// The version of `draw_labels` for this many classes.
template <int n_neighbors, int candidate = 2>
DrawLabels draw_labels_for(int n_classes) {
  if constexpr (candidate > 8) {
    return draw_labels<ByNeighbor<n_neighbors>>;
  } else {
    return n_classes == candidate ? draw_labels<ByClass<candidate, n_neighbors>>
                                  : draw_labels_for<n_neighbors, candidate + 1>(n_classes);
  }
}

// Uniform labels: the upper half of each word's product with K, which is below 256.
GUMFIELD_INLINE Bytes uniform_labels(const FourWords& random, uint32_t n_classes) {
  Words labels{};
  for (int site = 0; site < 4; ++site) {
    const Words word = random.word[site];
    labels |= ((word >> 16) * n_classes + ((word & 0xFFFFU) * n_classes >> 16)) >> 16 << 8 * site;
  }
  return bit_cast<Bytes>(labels);
}

// The state of a run. It serves one sample after the other.
class Chain {
 public:
  Chain(const GibbsJob& job, Team& team)
      : job_(job),
        team_(team),
        philox_(job.key),
        colours_(colours(job.lattice)),
        image_(job.lattice),
        draw_labels_(job.lattice.neighbors == 4 ? draw_labels_for<4>(job.n_classes)
                                                : draw_labels_for<8>(job.n_classes)),
        // A counter's four sites must lie in one band, so a band has a multiple of four rows.
        band_rows_(4 * blocks_of(band_sites, 4 * colours_[0].columns.count)),
        limit_(blocks_of(threshold_percent * job.lattice.height * job.lattice.width, 100)) {
    int64_t n_blocks = 0;
    for (uint32_t colour = 0; colour < colours_.size(); ++colour) {
      const Part rows = colours_[colour].rows;
      if (passes_.empty() || passes_.back().rows.first != rows.first) {
        passes_.push_back({rows, colour, colour, 0, 0});
      }
      ++passes_.back().end_colour;
    }
    for (Pass& pass : passes_) {
      int64_t sites = 0;
      for (uint32_t colour = pass.first_colour; colour < pass.end_colour; ++colour) {
        sites += std::min(band_rows_, pass.rows.count) * colours_[colour].columns.count;
      }
      pass.first_block = n_blocks;
      pass.band_blocks = blocks_of(sites, block_sites);
      n_blocks += pass.band_blocks * n_bands(pass);
    }
    if (job.use_rule) history_.emplace(n_blocks, job.n_classes);

    const int64_t rows = std::min(band_rows_, passes_[0].rows.count);
    for (int member = 0; member < std::min<int64_t>(team.size(), n_bands(passes_[0])); ++member) {
      scratch_.emplace_back(rows * plane_width() + 3, rows * job.lattice.width);
    }
  }

  void run(int64_t sample) {
    sample_ = static_cast<uint32_t>(sample);
    sweep_ = 0;
    update_all();
    bool settled = false;
    while (sweep_ < job_.max_sweeps && !settled) {
      ++sweep_;
      update_all();
      settled = is_checking() && unsettled_ < limit_;
    }
    job_.n_sweeps[sample] = sweep_;
    job_.converged[sample] = settled;

    const int64_t height = job_.lattice.height;
    const int64_t width = job_.lattice.width;
    const int64_t rows = 2 * band_rows_;
    team_.for_each(blocks_of(height, rows), [&](int64_t band, int /*member*/) {
      for (int64_t row = band * rows; row < std::min((band + 1) * rows, height); ++row) {
        image_.read(row, job_.labels + (sample * height + row) * width);
      }
    });
  }

 private:
  struct Pass {
    Part rows;
    uint32_t first_colour, end_colour;
    // Where its bands lie in the history.
    int64_t first_block, band_blocks;
  };

  int64_t n_bands(const Pass& pass) const { return blocks_of(pass.rows.count, band_rows_); }
  int64_t plane_width() const { return (job_.lattice.width + 3) / 2; }
  bool is_checking() const { return history_ && sweep_ >= window; }

  // Gives every site a new label: a uniform one at sweep 0, and later one given its neighbours.
  void update_all() {
    unsettled_.store(0, std::memory_order_relaxed);
    for (const Pass& pass : passes_) {
      team_.for_each(n_bands(pass),
                     [&](int64_t band, int member) { update_band(pass, band, scratch_[member]); });
    }
  }

  void update_band(const Pass& pass, int64_t band, const Scratch& scratch) {
    const int64_t earlier_rows = band * band_rows_;
    const Part rows{pass.rows[earlier_rows], std::min(band_rows_, pass.rows.count - earlier_rows)};
    uint8_t* labels = scratch.labels.data();
    for (uint32_t colour = pass.first_colour; colour < pass.end_colour; ++colour) {
      const Colour sites{rows, colours_[colour].columns};
      if (sweep_ == 0) {
        draw_start(sites, scratch, labels);
      } else {
        draw_words(earlier_rows * sites.columns.count / 4, sites.size(), colour, scratch);
        draw_labels_(job_, image_, sites, scratch, labels);
      }
      image_.write(sites, labels);
      labels += sites.size();
    }
    if (history_) {
      remember(pass.first_block + band * pass.band_blocks, scratch.labels.data(),
               labels - scratch.labels.data());
    }
  }

  // Fills `scratch.random` with the words for this many sites, from this counter on.
  void draw_words(int64_t first_position, int64_t n_sites, uint32_t part,
                  const Scratch& scratch) const {
    philox_.fill(static_cast<uint32_t>(first_position), sample_, sweep_, part,
                 scratch.random.data(), blocks_of(n_sites, vector_bytes));
  }

  // The start takes its words in the order of the JAX sampler's array: four planes, one for each
  // parity of row and column, of the image with a border of one site.
  void draw_start(Colour sites, const Scratch& scratch, uint8_t* labels) const {
    const int64_t row = sites.rows.first + 1;
    const int64_t column = sites.columns.first + 1;
    const int64_t plane_height = (job_.lattice.height + 3) / 2;
    const int64_t plane = 2 * (row % 2) + column % 2;
    const int64_t first = (plane * plane_height + row / 2) * plane_width() + column / 2;
    const int64_t n_drawn = first % 4 + sites.rows.count * plane_width();
    draw_words(first / 4, n_drawn, 0, scratch);

    uint8_t* drawn = scratch.summaries.data();
    for (int64_t site = 0; site < n_drawn; site += vector_bytes) {
      store(drawn + site, uniform_labels(scratch.random[site / vector_bytes], job_.n_classes));
    }
    for (int64_t index = 0; index < sites.rows.count; ++index) {
      std::memcpy(labels + index * sites.columns.count, drawn + first % 4 + index * plane_width(),
                  sites.columns.count);
    }
  }

  // Counts the unsettled sites among a band's new labels, and adds the labels to the history.
  void remember(int64_t first_block, uint8_t* labels, int64_t n_sites) {
    // The spare sites of the last block never change, so they never count.
    const int64_t n_blocks = blocks_of(n_sites, block_sites);
    std::fill(labels + n_sites, labels + n_blocks * block_sites, 0);
    // Once the count is at the limit, the rest of it cannot change the verdict.
    if (is_checking() && unsettled_.load(std::memory_order_relaxed) < limit_) {
      int64_t count = 0;
      for (int64_t block = 0; block < n_blocks; ++block) {
        count += history_->unsettled(first_block + block, labels + block * block_sites);
      }
      unsettled_.fetch_add(count, std::memory_order_relaxed);
    }
    for (int64_t block = 0; block < n_blocks; ++block) {
      history_->record(first_block + block, sweep_, labels + block * block_sites);
    }
  }

  const GibbsJob& job_;
  Team& team_;
  Philox philox_;
  std::vector<Colour> colours_;
  Image image_;
  DrawLabels draw_labels_;
  int64_t band_rows_;
  // The rule fires when fewer sites than this are unsettled.
  int64_t limit_;
  std::vector<Pass> passes_;
  std::optional<History> history_;
  std::vector<Scratch> scratch_;
  uint32_t sample_ = 0;
  int sweep_ = 0;
  alignas(64) std::atomic<int64_t> unsettled_{0};
};

}  // namespace

void run_gibbs(const GibbsJob& job, Team& team) {
  // Threads either take whole samples, or share each one. The way with fewer idle threads wins.
  const int64_t sites = job.lattice.height * job.lattice.width;
  const int64_t sharing = std::clamp<int64_t>(sites / sites_per_thread, 1, team.size());
  if (job.n_samples < sharing * blocks_of(job.n_samples, team.size())) {
    Chain chain(job, team);
    for (int64_t sample = 0; sample < job.n_samples; ++sample) chain.run(sample);
    return;
  }
  struct Worker {
    Worker(const GibbsJob& job, Team& whole) : team(whole.alone()), chain(job, team) {}
    Team team;
    Chain chain;
  };
  std::vector<std::unique_ptr<Worker>> workers(team.size());
  team.for_each(job.n_samples, [&](int64_t sample, int member) {
    if (!workers[member]) workers[member] = std::make_unique<Worker>(job, team);
    workers[member]->chain.run(sample);
  });
}

}  // namespace gumfield::GUMFIELD_TARGET
