// Each lane holds another site. A draw's points are labelled side by side, and their labels are
// packed into bytes, so that one comparison counts four points at each site.
#include <algorithm>
#include <cmath>

#include "conditioning/kernels.hpp"
#include "vectors.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

using std::int64_t;

constexpr int at_once = 4;
constexpr int packs_per_draw = CountJob::points_per_draw / at_once;
// A byte counts up to 255.
constexpr int64_t draws_per_tally = 255 / packs_per_draw;

// The sites of one vector, and four points of one draw.
struct Points {
  const CountJob& job;
  int64_t site, draw, first;

  GUMFIELD_INLINE Floats level(int64_t row) const {
    return load<Floats>(job.levels + row * job.n_sites + site);
  }

  // The field at the four points, plus a shift.
  GUMFIELD_INLINE void read(int64_t field, Floats shift, Floats (&values)[at_once]) const {
    const Floats mean =
        load<Floats>(job.means + (field * job.n_draws + draw) * job.n_sites + site) + shift;
    const auto deviation = load<Floats>(job.deviations + field * job.n_sites + site);
    const float* noise = job.noise + (draw * job.n_fields + field) * CountJob::points_per_draw;
#pragma GCC unroll 4
    for (int point = 0; point < at_once; ++point) {
      values[point] = mean + noise[first + point] * deviation;
    }
  }
};

// As in gumfield/simplex.py: the largest field wins, unless it is below this multiple of their sum.
float last_vertex_factor(int64_t n_fields) {
  const auto count = static_cast<double>(n_fields);
  return static_cast<float>(((std::sqrt(count + 1) - 1) / count - 1) / std::sqrt(count + 1));
}

GUMFIELD_INLINE void label_by_vertex(const Points& points, float factor, Ints (&labels)[at_once]) {
  Floats largest[at_once];
  Floats total[at_once];
  Floats values[at_once];
  points.read(0, points.level(0), largest);
  std::copy_n(largest, at_once, total);
  for (int64_t field = 1; field < points.job.n_fields; ++field) {
    points.read(field, points.level(field), values);
#pragma GCC unroll 4
    for (int point = 0; point < at_once; ++point) {
      const auto leads = values[point] >= largest[point];
      labels[point] = leads ? splat<Ints>(field) : labels[point];
      largest[point] = leads ? values[point] : largest[point];
      total[point] += values[point];
    }
  }
  const auto last = splat<Ints>(points.job.n_fields);
#pragma GCC unroll 4
  for (int point = 0; point < at_once; ++point) {
    labels[point] = largest[point] < total[point] * factor ? last : labels[point];
  }
}

// As in gumfield/rule.py.
GUMFIELD_INLINE void label_by_rule(const Points& points, Ints (&labels)[at_once]) {
  std::fill_n(labels, at_once, splat<Ints>(points.job.cuts[1]));
  for (int64_t row = 0; row < points.job.n_classes - 1; ++row) {
    const std::int32_t* cut = points.job.cuts + 3 * row;
    Floats margins[at_once];
    points.read(cut[0], -points.level(row), margins);
#pragma GCC unroll 4
    for (int point = 0; point < at_once; ++point) {
      const Ints moved = margins[point] > 0 ? splat<Ints>(cut[2]) : labels[point];
      labels[point] = labels[point] == cut[1] ? moved : labels[point];
    }
  }
}

void tally(const CountJob& job, int64_t site, const Bytes* packs, int64_t n_packs) {
  for (int64_t label = 0; label < job.n_classes; ++label) {
    const auto wanted = splat<Bytes>(label);
    Bytes matches{};
    for (int64_t pack = 0; pack < n_packs; ++pack) {
      matches = packs[pack] == wanted ? matches + 1 : matches;
    }
    const auto four = bit_cast<Words>(matches);
    const Words two = (four & 0x00FF00FFU) + (four >> 8 & 0x00FF00FFU);
    std::int32_t* counts = job.counts + label * job.n_sites + site;
    store(counts, load<Words>(counts) + (two & 0xFFFFU) + (two >> 16));
  }
}

}  // namespace

void count_classes(const CountJob& job) {
  std::fill_n(job.counts, job.n_classes * job.n_sites, 0);
  const float factor = last_vertex_factor(job.n_fields);
  Bytes packs[draws_per_tally * packs_per_draw];
  for (int64_t start = 0; start < job.n_draws; start += draws_per_tally) {
    const int64_t n_packs = std::min(draws_per_tally, job.n_draws - start) * packs_per_draw;
    for (int64_t site = 0; site < job.n_sites; site += lanes) {
      for (int64_t pack = 0; pack < n_packs; ++pack) {
        const Points points{job, site, start + pack / packs_per_draw,
                            pack % packs_per_draw * at_once};
        Ints labels[at_once] = {};
        if (job.cuts != nullptr) {
          label_by_rule(points, labels);
        } else {
          label_by_vertex(points, factor, labels);
        }
        const Ints three = labels[0] | labels[1] << 8 | labels[2] << 16;
        packs[pack] = bit_cast<Bytes>(bit_cast<Words>(three) | bit_cast<Words>(labels[3]) << 24);
      }
      tally(job, site, packs, n_packs);
    }
  }
}

}  // namespace gumfield::GUMFIELD_TARGET
