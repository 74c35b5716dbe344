// The chromatic sampler for one map at a time, with a vector along its rows. Batches of narrow maps
// and the sequential sampler go to lockstep.cpp.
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
#include <vector>

#include "philox.hpp"
#include "potts/conditional.hpp"
#include "potts/lattice.hpp"
#include "potts/lockstep.hpp"
#include "potts/stopping.hpp"
#include "scratch.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int64_t;
using std::uint32_t;
using std::uint8_t;

// The sites of one colour in a band. Its words and summaries then take 16 kB at K = 8. Half and
// twice as many measured the same.
constexpr int64_t band_sites = 2048;
// A map gives work to one thread for each this many sites, which is about 10 µs in each sweep.
constexpr int64_t sites_per_thread = 1 << 14;
// A row costs as much as this many sites however short it is, as measured on a strip of width 6.
constexpr int64_t row_cost = 64;
// Maps of this many sites are taken one at a time, so that memory does not grow with the threads.
constexpr int64_t large_map = 1 << 22;

// The labels of a lattice. A row holds its odd columns and then its even ones, with the border's
// columns -1 and `width` among them. So the sites of a colour are contiguous within a row, and so
// are their neighbours in any direction.
//
// A row ends with a vector of padding, so that a load which starts in it also ends in it. Threads
// can then read one row while others write the next.
class Image {
 public:
  explicit Image(const Lattice& lattice)
      : lattice_(lattice),
        even_columns_((lattice.width + 1) / 2 + 1),
        stride_(lattice.width + 2 + vector_bytes),
        labels_((lattice.height + 1) * stride_) {
    std::memset(labels_.data(), outside, (lattice.height + 1) * stride_);
  }

  // The start of a row, which may be one step beyond the lattice. Row -1 stays outside.
  const uint8_t* row(int64_t index) const {
    return labels_.data() + (1 + wrapped(lattice_, lattice_.height, index)) * stride_;
  }

  // Where a column lies in a row. The column two further on lies next to it.
  int64_t offset(int64_t column) const {
    return column % 2 == 0 ? even_columns_ + column / 2 : (column + 1) / 2;
  }

  // Stores the labels of these sites, and on a torus repeats the ends of each row in its border.
  void write(Colour sites, const uint8_t* labels) {
    const int64_t width = lattice_.width;
    const int64_t count = sites.columns.count;
    const bool has_first = wraps(lattice_, width) && sites.columns.first == 0;
    const bool has_last = wraps(lattice_, width) && sites.columns[count - 1] == width - 1;
    const int64_t place = offset(sites.columns.first);
    const int64_t before = offset(-1);
    const int64_t after = offset(width);
    const int64_t step = 2 * stride_;
    uint8_t* start = labels_.data() + (1 + sites.rows.first) * stride_;
    for (int64_t index = 0; index < sites.rows.count; ++index, labels += count) {
      uint8_t* target = start + index * step;
      std::memcpy(target + place, labels, count);
      if (has_first) target[after] = labels[0];
      if (has_last) target[before] = labels[count - 1];
    }
  }

  // Copies a row out, with its columns in their own order.
  void read(int64_t index, uint8_t* __restrict labels) const {
    const uint8_t* even = row(index) + offset(0);
    const uint8_t* odd = row(index) + offset(1);
    const int64_t width = lattice_.width;
    for (int64_t pair = 0; pair < width / 2; ++pair) {
      labels[2 * pair] = even[pair];
      labels[2 * pair + 1] = odd[pair];
    }
    if (width % 2 == 1) labels[width - 1] = even[width / 2];
  }

 private:
  Lattice lattice_;
  int64_t even_columns_, stride_;
  Scratch<uint8_t> labels_;
};

// A thread's working space for one band.
struct Workspace {
  Workspace(int64_t colour_sites, int64_t all_sites)
      : stride((blocks_of(colour_sites, vector_bytes) + 1) * vector_bytes),
        random(stride / vector_bytes),
        summaries(8 * stride),
        labels(all_sites + block_sites) {}

  // Room for one colour, and for the vector that may run over its end.
  int64_t stride;
  AlignedArray<FourWords> random;
  // The parts of a `Summary`, `stride` apart.
  AlignedArray<uint8_t> summaries;
  // The new labels of the band, one colour after the other.
  AlignedArray<uint8_t> labels;
};

// Draws the labels of these sites of one colour, from the words in `workspace.random`.
template <class Conditional>
void draw_labels(const Conditional& shared, const Image& image, Colour sites,
                 const Workspace& workspace, uint8_t* labels) {
  using Summary = typename Conditional::Summary;
  constexpr int n_parts = std::tuple_size_v<Summary>;
  // These are copies, so that the compiler knows that no store of bytes changes them.
  const Conditional conditional = shared;
  uint8_t* const summaries = workspace.summaries.data();
  const FourWords* const random = workspace.random.data();
  const int64_t stride = workspace.stride;
  const int64_t width = sites.columns.count;

  // The summaries are laid end to end, so that the draws fill their vectors however short the rows
  // are. A row's last vector runs over into the next row's place, which is written after it.
  const int64_t left = image.offset(sites.columns.first - 1);
  const int64_t middle = image.offset(sites.columns.first);
  for (int64_t row = 0; row < sites.rows.count; ++row) {
    const uint8_t* above = image.row(sites.rows[row] - 1);
    const uint8_t* level = image.row(sites.rows[row]);
    const uint8_t* below = image.row(sites.rows[row] + 1);
    const uint8_t* around[8] = {above + middle, below + middle,   level + left, level + left + 1,
                                above + left,   above + left + 1, below + left, below + left + 1};
    for (int64_t column = 0; column < width; column += vector_bytes) {
      const Summary summary =
          conditional.summarize([&](int index) { return load<Bytes>(around[index] + column); });
#pragma GCC unroll 8
      for (int i = 0; i < n_parts; ++i) {
        store(summaries + i * stride + row * width + column, summary[i]);
      }
    }
  }

  for (int64_t site = 0; site < sites.size(); site += vector_bytes) {
    Summary summary;
#pragma GCC unroll 8
    for (int i = 0; i < n_parts; ++i) summary[i] = load<Bytes>(summaries + i * stride + site);
    store(labels + site, conditional.draw(summary, random[site / vector_bytes]));
  }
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
        // A counter's four sites must lie in one band, so a band has a multiple of four rows.
        band_rows_(4 * blocks_of(band_sites, 4 * colours_[0].columns.count)),
        limit_(unsettled_limit(job.lattice)) {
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
    if (job.use_rule) history_ = std::make_unique<History>(n_blocks, job.n_classes);

    const int64_t rows = std::min(band_rows_, passes_[0].rows.count);
    for (int member = 0; member < std::min<int64_t>(team.size(), n_bands(passes_[0])); ++member) {
      workspaces_.emplace_back(rows * plane_width() + 3, rows * job.lattice.width);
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
  int64_t plane_width() const { return plane_length(job_.lattice.width); }
  bool is_checking() const { return history_ && sweep_ >= window; }

  // Gives every site a new label: a uniform one at sweep 0, and later one given its neighbours.
  void update_all() {
    unsettled_.store(0, std::memory_order_relaxed);
    for (const Pass& pass : passes_) {
      team_.for_each(n_bands(pass), [&](int64_t band, int member) {
        update_band(pass, band, workspaces_[member]);
      });
    }
  }

  void update_band(const Pass& pass, int64_t band, const Workspace& workspace) {
    const int64_t earlier_rows = band * band_rows_;
    const Part rows{pass.rows[earlier_rows], std::min(band_rows_, pass.rows.count - earlier_rows)};
    uint8_t* labels = workspace.labels.data();
    for (uint32_t colour = pass.first_colour; colour < pass.end_colour; ++colour) {
      const Colour sites{rows, colours_[colour].columns};
      if (sweep_ == 0) {
        draw_start(sites, workspace, labels);
      } else {
        draw_words(earlier_rows * sites.columns.count / 4, sites.size(), colour, workspace);
        with_conditional(job_, [&](const auto& conditional) {
          draw_labels(conditional, image_, sites, workspace, labels);
        });
      }
      image_.write(sites, labels);
      labels += sites.size();
    }
    if (history_) {
      remember(pass.first_block + band * pass.band_blocks, workspace.labels.data(),
               labels - workspace.labels.data());
    }
  }

  // Fills `workspace.random` with the words for this many sites, from this counter on.
  void draw_words(int64_t first_position, int64_t n_sites, uint32_t part,
                  const Workspace& workspace) const {
    philox_.fill(static_cast<uint32_t>(first_position), sample_, sweep_, part,
                 workspace.random.data(), blocks_of(n_sites, vector_bytes));
  }

  // Uniform labels for these sites of one colour.
  void draw_start(Colour sites, const Workspace& workspace, uint8_t* labels) const {
    const int64_t first = start_word(job_.lattice, sites.rows.first, sites.columns.first);
    const int64_t n_drawn = first % 4 + sites.rows.count * plane_width();
    draw_words(first / 4, n_drawn, 0, workspace);

    uint8_t* drawn = workspace.summaries.data();
    for (int64_t site = 0; site < n_drawn; site += vector_bytes) {
      store(drawn + site, uniform_labels(workspace.random[site / vector_bytes], job_.n_classes));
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
        const auto bits =
            bit_cast<Longs>(history_->unsettled(first_block + block, labels + block * block_sites));
        for (int lane = 0; lane < lanes / 2; ++lane) count += __builtin_popcountll(bits[lane]);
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
  int64_t band_rows_;
  int64_t limit_;
  std::vector<Pass> passes_;
  std::unique_ptr<History> history_;  // Only under the rule.
  std::vector<Workspace> workspaces_;
  uint32_t sample_ = 0;
  int sweep_ = 0;
  alignas(64) std::atomic<int64_t> unsettled_{0};
};

// Whether a vector is better filled by samples than by a row. The widths are where the two measured
// the same. Under the rule a group waits for its slowest member, which often takes three times the
// mean. The limit on sites keeps a group in a cache of 512 kB.
bool suits_lockstep(const GibbsJob& job) {
  const int64_t widest = std::min<int64_t>(2 * job.n_samples - 1, job.use_rule ? 12 : 64);
  return job.lattice.width <= widest && job.lattice.height * job.lattice.width <= 1 << 13;
}

}  // namespace

void run_gibbs(const GibbsJob& job, Team& team) {
  if (job.sequential || suits_lockstep(job)) {
    run_in_lockstep(job, team);
    return;
  }
  // Threads either take whole samples, or share each one. The way with fewer idle threads wins.
  const int64_t sites = job.lattice.height * job.lattice.width;
  const int64_t work = std::max(sites, job.lattice.height * row_cost);
  const int64_t sharing = std::clamp<int64_t>(work / sites_per_thread, 1, team.size());
  if (sites >= large_map || job.n_samples < sharing * blocks_of(job.n_samples, team.size())) {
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
