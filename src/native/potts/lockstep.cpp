// Gibbs sampling of several maps in lockstep: a vector holds the same site of each.
//
// The sites are then visited one by one, in any order. That serves maps whose rows would not fill a
// vector, and the sequential sampler, in which each site waits for the one before it.
#include "potts/lockstep.hpp"

#include <algorithm>
#include <array>
#include <cstdint>
#include <memory>
#include <vector>

#include "philox.hpp"
#include "potts/conditional.hpp"
#include "potts/lattice.hpp"
#include "potts/stopping.hpp"
#include "scratch.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int64_t;
using std::uint32_t;

// One update of a sweep. Sites are numbered row by row, and the number after the last is outside.
struct Visit {
  uint32_t site;
  // Its random word is number `word` of the sweep's stream `part`.
  uint32_t word, part;
  std::array<uint32_t, 8> neighbors;
};

std::vector<Visit> visits_of_a_sweep(const GibbsJob& job) {
  const Lattice& lattice = job.lattice;
  // With many classes the order of the neighbours shows in the draws, so it is that of JAX.
  std::array<std::array<int, 2>, 8> steps{
      {{-1, 0}, {1, 0}, {0, -1}, {0, 1}, {-1, -1}, {-1, 1}, {1, -1}, {1, 1}}};
  if (job.sequential) std::rotate(&steps[2], &steps[4], steps.data() + lattice.neighbors);

  const int64_t n_sites = lattice.height * lattice.width;
  std::vector<Visit> visits;
  visits.reserve(n_sites);
  const auto add = [&](int64_t row, int64_t column, uint32_t word, uint32_t part) {
    Visit visit{static_cast<uint32_t>(row * lattice.width + column), word, part, {}};
    for (int index = 0; index < lattice.neighbors; ++index) {
      const int64_t y = wrapped(lattice, lattice.height, row + steps[index][0]);
      const int64_t x = wrapped(lattice, lattice.width, column + steps[index][1]);
      visit.neighbors[index] = y < 0 || x < 0 ? n_sites : y * lattice.width + x;
    }
    visits.push_back(visit);
  };

  if (job.sequential) {
    for (uint32_t site = 0; site < n_sites; ++site) {
      add(site / lattice.width, site % lattice.width, site, 0);
    }
    return visits;
  }
  uint32_t part = 0;
  for (const auto& [rows, columns] : colours(lattice)) {
    for (uint32_t word = 0; word < rows.count * columns.count; ++word) {
      add(rows[word / columns.count], columns[word % columns.count], word, part);
    }
    ++part;
  }
  return visits;
}

// The runs of up to `vector_bytes` consecutive samples. Member `m` of the group is byte `m / lanes`
// of lane `m % lanes`, so a small group leaves whole bytes of the lanes out of the work.
class Group {
 public:
  Group(const GibbsJob& job, const std::vector<Visit>& visits, int64_t first_sample, int size)
      : job_(job),
        visits_(visits),
        philox_(job.key),
        first_sample_(first_sample),
        size_(size),
        n_bytes_(blocks_of(size, lanes)),
        n_sites_(job.lattice.height * job.lattice.width),
        n_blocks_(blocks_of(n_sites_ + 1, 8)),
        labels_(8 * n_blocks_) {
    // What lies after the sites never changes, so the rule never counts it.
    std::fill_n(labels_.data(), 8 * n_blocks_, splat<Bytes>(outside));
    if (job.use_rule) history_ = std::make_unique<History>(n_blocks_, job.n_classes);
  }

  // A member whose rule has fired is delivered at once. It then runs on, unseen, with the others.
  void run(Team& team) {
    start();
    std::array<bool, vector_bytes> settled{};
    for (int n_running = size_; sweep_ < job_.max_sweeps && n_running > 0;) {
      team.check_interrupt();
      for (int64_t block = 0; history_ && block < n_blocks_; ++block) {
        history_->record(block, sweep_, block_labels(block));
      }
      ++sweep_;
      with_conditional(job_, [&](const auto& conditional) { sweep(conditional); });
      if (!history_ || sweep_ < window) continue;
      const std::array<Words, 4> unsettled = count_unsettled();
      for (int member = 0; member < size_; ++member) {
        const int64_t count = unsettled[member / lanes][member % lanes];
        if (settled[member] || count >= unsettled_limit(job_.lattice)) continue;
        deliver(member, true);
        settled[member] = true;
        --n_running;
      }
    }
    for (int member = 0; member < size_; ++member) {
      if (!settled[member]) deliver(member, false);
    }
  }

 private:
  // The words of one counter for each member: `[i]` serves the counter's site `i`.
  using CounterWords = std::array<FourWords, 4>;

  // A copy of this in each conditional's sweep would double the time to compile.
  __attribute__((noinline)) void draw_words(uint32_t position, uint32_t part,
                                            CounterWords& words) const {
    for (int byte = 0; byte < n_bytes_; ++byte) {
      const Words samples = iota<Words>() + static_cast<uint32_t>(first_sample_ + byte * lanes);
      const FourWords drawn =
          philox_({{splat<Words>(position), samples, splat<Words>(sweep_), splat<Words>(part)}});
      for (int site = 0; site < 4; ++site) words[site].word[byte] = drawn.word[site];
    }
  }

  void start() {
    CounterWords words{};
    int64_t position = -1;
    for (const auto& [rows, columns] : colours(job_.lattice)) {
      for (int64_t y = 0; y < rows.count; ++y) {
        for (int64_t x = 0; x < columns.count; ++x) {
          const int64_t word = start_word(job_.lattice, rows[y], columns[x]);
          if (word / 4 != position) draw_words(position = word / 4, 0, words);
          labels_[rows[y] * job_.lattice.width + columns[x]] =
              uniform_labels(words[word % 4], job_.n_classes);
        }
      }
    }
  }

  template <class Conditional>
  void sweep(const Conditional conditional) {
    Bytes* const labels = labels_.data();
    const int n_bytes = n_bytes_;
    CounterWords words{};
    for (const Visit& visit : visits_) {
      if (visit.word % 4 == 0) draw_words(visit.word / 4, visit.part, words);
      const auto neighbor = [&](int index) { return labels[visit.neighbors[index]]; };
      labels[visit.site] =
          conditional.draw(conditional.summarize(neighbor), words[visit.word % 4], n_bytes);
    }
  }

  // By byte and lane.
  std::array<Words, 4> count_unsettled() const {
    std::array<Words, 4> counts{};
    for (int64_t block = 0; block < n_blocks_; ++block) {
      // The number of set bits in each byte.
      Words bits = history_->unsettled(block, block_labels(block));
      bits -= bits >> 1 & 0x55555555U;
      bits = (bits & 0x33333333U) + (bits >> 2 & 0x33333333U);
      bits += bits >> 4;
      for (int byte = 0; byte < 4; ++byte) counts[byte] += bits >> 8 * byte & 0xFU;
    }
    return counts;
  }

  void deliver(int member, bool converged) const {
    const int64_t sample = first_sample_ + member;
    const std::uint8_t* source = block_labels(0) + 4 * (member % lanes) + member / lanes;
    std::uint8_t* target = job_.labels + sample * n_sites_;
    for (int64_t site = 0, end = n_sites_; site < end; ++site)
      target[site] = source[site * vector_bytes];
    job_.n_sweeps[sample] = sweep_;
    job_.converged[sample] = converged;
  }

  const std::uint8_t* block_labels(int64_t block) const {
    return reinterpret_cast<const std::uint8_t*>(&labels_[8 * block]);
  }

  const GibbsJob& job_;
  const std::vector<Visit>& visits_;
  Philox philox_;
  int64_t first_sample_;
  int size_, n_bytes_;
  int64_t n_sites_, n_blocks_;
  Scratch<Bytes> labels_;
  std::unique_ptr<History> history_;  // Only under the rule.
  int sweep_ = 0;
};

}  // namespace

void run_in_lockstep(const GibbsJob& job, Team& team) {
  const std::vector<Visit> visits = visits_of_a_sweep(job);
  // Groups are as large as a vector, unless that would leave a thread idle.
  const int64_t size = lanes * std::min<int64_t>(4, blocks_of(job.n_samples, lanes * team.size()));
  team.for_each(blocks_of(job.n_samples, size), [&](int64_t index, int /*member*/) {
    const int64_t first = index * size;
    Group(job, visits, first, static_cast<int>(std::min(size, job.n_samples - first))).run(team);
  });
}

}  // namespace gumfield::GUMFIELD_TARGET
