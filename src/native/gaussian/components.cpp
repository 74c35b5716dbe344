#include "gaussian/components.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

// From this many cells on, sharing one field among threads gains more than waking them costs.
constexpr Index fewest_shared_cells = Index{1} << 14;
// Up to this many cells, each thread takes whole samples of a long batch. They then stay in its own
// cache, and no thread waits for another. Larger ones would only multiply the memory.
constexpr Index most_unshared_cells = Index{1} << 20;

// A class for each lane, or a mask of all ones or zeros.
using Labels = std::uint8_t __attribute__((vector_size(lanes)));

GUMFIELD_INLINE Labels narrowed(Ints mask) {
  std::uint8_t bytes[lanes];
  store_low_bytes(bytes, mask);
  return load<Labels>(bytes);
}

GUMFIELD_INLINE Labels select(Labels mask, Labels chosen, Labels other) {
  return (mask & chosen) | (~mask & other);
}

// Calls `body(column, count)` for each vector of a row. Only in the last is the count not constant.
template <class Body>
GUMFIELD_INLINE void for_each_vector(Index width, const Body& body) {
  Index column = 0;
  for (; column + lanes <= width; column += lanes) body(column, lanes);
  if (column < width) body(column, width - column);
}

// The levels of one component or cut, along part of a row.
class RowLevels {
 public:
  RowLevels(const GaussianJob& job, Index level, Index row, Index first)
      : varies_(job.level_shape[2] > 1) {
    const Sides& sides = job.level_shape;
    const Index plane = sides[0] > 1 ? row / job.window.shape[1] : 0;
    const Index line = sides[1] > 1 ? row % job.window.shape[1] : 0;
    values_ = job.levels + ((level * sides[0] + plane) * sides[1] + line) * sides[2];
    if (varies_) values_ += first;
    constant_ = splat<Floats>(*values_);
  }

  GUMFIELD_INLINE Floats operator()(Index column, Index count) const {
    return varies_ ? load_first<Floats>(values_ + column, count) : constant_;
  }

 private:
  Floats constant_;
  const float* values_;
  bool varies_;
};

// Builds one sample from its components, which it reads in order.
class SampleBuilder final : public RowReader {
 public:
  SampleBuilder(const GaussianJob& job, Index sample)
      : job_(job),
        sample_(sample),
        n_rows_(job.window.shape[0] * job.window.shape[1]),
        row_vectors_(blocks_of(job.window.shape[2], lanes)),
        leaders_(job.kind == OutputKind::nearest_vertex && job.n_components > 1
                     ? n_rows_ * row_vectors_
                     : 0) {
    // The last vertex is nearest where the largest component is below this share of their sum.
    const double count = job.n_components;
    const double next_root = std::sqrt(count + 1);
    last_vertex_share_ = static_cast<float>(((next_root - 1) / count - 1) / next_root);
  }

  void start_component(int component) { component_ = component; }

  void read(Index row, Index first, Index count, const float* values) const override {
    const bool is_last = component_ == job_.n_components - 1;
    if (job_.kind == OutputKind::fields) {
      keep(row, first, count, values);
    } else if (job_.kind == OutputKind::rule) {
      cut(row, first, count, values);
    } else if (component_ == 0) {
      is_last ? compare<true, true>(row, first, count, values)
              : compare<true, false>(row, first, count, values);
    } else {
      is_last ? compare<false, true>(row, first, count, values)
              : compare<false, false>(row, first, count, values);
    }
  }

 private:
  // What the nearest vertex depends on, beside the index of the largest component so far.
  struct Leader {
    Floats largest;
    Floats total;
  };

  // Where a site of the result lies, in the map or field of this number.
  template <class Value>
  Value* result_at(Index array, Index row, Index column) const {
    return static_cast<Value*>(job_.result) + (array * n_rows_ + row) * job_.window.shape[2] +
           column;
  }

  void keep(Index row, Index first, Index width, const float* values) const {
    const RowLevels levels(job_, component_, row, first);
    auto* field = result_at<float>(sample_ * job_.n_components + component_, row, first);
    for_each_vector(width, [&](Index column, Index count) {
      const Floats z = load<Floats>(values + column) + levels(column, count);
      store_first(field + column, z, count);
    });
  }

  template <bool is_first, bool is_last>
  void compare(Index row, Index first, Index width, const float* values) const {
    const RowLevels levels(job_, component_, row, first);
    auto* labels = result_at<std::uint8_t>(sample_, row, first);
    Leader* leaders = is_first && is_last ? nullptr : &leaders_[row * row_vectors_ + first / lanes];
    const auto index = splat<Labels>(component_);
    const auto last_class = splat<Labels>(job_.n_components);
    const float last_vertex_share = last_vertex_share_;
    for_each_vector(width, [&](Index column, Index count) {
      const Floats z = load<Floats>(values + column) + levels(column, count);
      Leader leader{z, z};
      Labels label{};
      if constexpr (!is_first) {
        const Leader before = *leaders;
        leader = {z > before.largest ? z : before.largest, before.total + z};
        label = select(narrowed(z >= before.largest), index,
                       load_first<Labels>(labels + column, count));
      }
      if constexpr (is_last) {
        label =
            select(narrowed(leader.largest < leader.total * last_vertex_share), last_class, label);
      } else {
        *leaders = leader;
      }
      if constexpr (!is_first || !is_last) ++leaders;
      store_first(labels + column, label, count);
    });
  }

  void cut(Index row, Index first, Index width, const float* values) const {
    auto* labels = result_at<std::uint8_t>(sample_, row, first);
    if (component_ == 0) std::fill_n(labels, width, job_.cuts[0].from);
    for (int index = 0; index < job_.n_cuts; ++index) {
      if (job_.cuts[index].component != component_) continue;
      const RowLevels levels(job_, index, row, first);
      const auto from = splat<Labels>(job_.cuts[index].from);
      const auto to = splat<Labels>(job_.cuts[index].to);
      for_each_vector(width, [&](Index column, Index count) {
        const auto label = load_first<Labels>(labels + column, count);
        const Labels is_above = narrowed(load<Floats>(values + column) > levels(column, count));
        store_first(labels + column, select(is_above & bit_cast<Labels>(label == from), to, label),
                    count);
      });
    }
  }

  const GaussianJob& job_;
  Index sample_;
  Index n_rows_;
  Index row_vectors_;
  Scratch<Leader> leaders_;
  float last_vertex_share_;
  int component_ = 0;
};

}  // namespace

void draw_samples(const GaussianJob& job, const SpectrumSource& source, Team& team) {
  const SpectrumForm form = source.form();
  const RealTransform transform(job.window, form);
  const auto draw = [&](Index sample, Team& workers) {
    const HalfSpectrum spectrum(job.window.torus, form.n_columns);
    SampleBuilder builder(job, sample);
    for (int component = 0; component < job.n_components; ++component) {
      source.fill(spectrum, job.first_sample + sample, component, workers);
      builder.start_component(component);
      transform(spectrum, builder, workers);
    }
  };

  const Index cells = job.window.torus[0] * job.window.torus[1] * job.window.torus[2];
  const bool is_long_batch = job.n_samples >= Index{4} * team.size();
  if (cells < fewest_shared_cells || (is_long_batch && cells <= most_unshared_cells)) {
    team.for_each(job.n_samples, [&](Index sample, int /*member*/) {
      Team alone = team.alone();
      draw(sample, alone);
    });
  } else {
    for (Index sample = 0; sample < job.n_samples; ++sample) draw(sample, team);
  }
}

}  // namespace gumfield::GUMFIELD_TARGET
