// A leapfrog step is two passes over the memory, which meet in a *mixed* array: sites along the
// first axis, and frequencies along the others.
//
// The pass over the frequencies finishes the gradient's FFT along the first axis, kicks, drifts,
// and starts the position's inverse FFT. The pass over the sites finishes that, finds the gradient,
// and starts its FFT. So neither the field nor its gradient is ever stored, and most of the padding
// is never transformed. The gradient is real, so its FFT is the conjugate of its inverse FFT.
#include "segmentation/trajectory.hpp"

#include <algorithm>
#include <vector>

#include "gaussian/fft.hpp"
#include "scratch.hpp"
#include "segmentation/arithmetic.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

constexpr int most_classes = 255;
constexpr float deepest_logit = -60;

using Sums = std::array<double, n_trajectory_sums>;

GUMFIELD_INLINE Floats power(Complex z) { return z.re * z.re + z.im * z.im; }

// From pairs of parts in two vectors to a vector of one part, and back.
template <int part>
struct Apart {
  static constexpr int lane(int i) { return 2 * i + part; }
};

template <int half>
struct Paired {
  static constexpr int lane(int i) { return half * lanes / 2 + i / 2 + i % 2 * lanes; }
};

GUMFIELD_INLINE Complex load_pairs(const float* pairs, Index count) {
  const auto low = load_first<Floats>(pairs, 2 * count);
  const auto high =
      2 * count > lanes ? load_first<Floats>(pairs + lanes, 2 * count - lanes) : Floats{};
  return {shuffle<Apart<0>>(low, high), shuffle<Apart<1>>(low, high)};
}

GUMFIELD_INLINE void store_pairs(float* pairs, Complex z, Index count) {
  store_first(pairs, shuffle<Paired<0>>(z.re, z.im), 2 * count);
  if (2 * count > lanes) {
    store_first(pairs + lanes, shuffle<Paired<1>>(z.re, z.im), 2 * count - lanes);
  }
}

// The caller's arrays are read down their columns, in strides too long for a processor to foresee.
GUMFIELD_INLINE void prefetch_next_block(const float* values) {
  prefetch(reinterpret_cast<const Complex*>(values), 1);
}

GUMFIELD_INLINE void transpose_square(const Complex* from, Complex* to) {
  transpose([&](int i) { return from[i].re; }, [&](int j, Floats part) { to[j].re = part; });
  transpose([&](int i) { return from[i].im; }, [&](int j, Floats part) { to[j].im = part; });
}

// A *column* is a frequency along the last two axes, and a *block* is a vector of columns. A
// *panel* is a vector of sites along the first axis, and a *line* runs along a panel's last axis.
class Trajectory {
 public:
  explicit Trajectory(const TrajectoryJob& job)
      : job_(job),
        n_components_(job.n_classes - 1),
        n_kept_(job.torus[2] / 2 + 1),
        n_columns_(job.torus[1] * n_kept_),
        n_blocks_(blocks_of(n_columns_, lanes)),
        n_panels_(blocks_of(job.shape[0], lanes)),
        // Two lines share a complex FFT.
        panels_per_group_(job.shape[1] == 1 ? 2 : 1),
        n_groups_(blocks_of(n_panels_, panels_per_group_)),
        n_cells_(static_cast<float>(job.torus[0] * job.torus[1] * job.torus[2])),
        philox_(job.key),
        first_fft_(job.torus[0]),
        middle_fft_(job.torus[1]),
        last_fft_(job.torus[2]),
        modes_(n_blocks_ * n_components_ * job.torus[0]),
        spectra_(n_blocks_ * n_spectra() * job.torus[0]),
        mixed_(n_components_ * n_panels_ * panel_size()),
        likelihood_(line_start(n_panels_ * job.shape[1])),
        probabilities_(job.probabilities == nullptr ? 0 : line_start(n_panels_ * job.shape[1])),
        sums_(std::max(n_blocks_, n_groups_)) {}

  void run(Team& team) {
    const auto each = [&](Index count, const auto& work) {
      team.for_each(count, [&](std::size_t index, int /*member*/) {
        [[maybe_unused]] const WithoutSubnormals mode;
        work(static_cast<Index>(index));
      });
    };
    each(n_blocks_, [&](Index block) { start(block); });
    for (int step = 0; step < job_.n_steps; ++step) {
      each(n_groups_, [&](Index group) { visit_sites(group, step); });
      each(n_blocks_, [&](Index block) { visit_frequencies(block, step); });
    }
    // Each task has sums of its own, so the result does not depend on the number of threads.
    std::fill_n(job_.sums, n_trajectory_sums, 0);
    for (const Sums& sums : sums_) {
      for (int index = 0; index < n_trajectory_sums; ++index) job_.sums[index] += sums[index];
    }
  }

 private:
  struct Mode {
    Complex position;
    Complex velocity;
  };

  // Frequencies

  // Read a block's positions, draw its velocities, and start the inverse FFT.
  void start(Index block) {
    const Index length = job_.torus[0];
    const Index count = n_columns_ - block * lanes;
    const Ints column = iota<Ints>() + static_cast<int>(block * lanes);
    const Ints is_kept = column < static_cast<int>(n_columns_);
    const Ints is_edge = counts_of(block) == 1;
    const int n_lines = job_.torus[1];
    const int n_kept = n_kept_;
    const Ints opposite_column = (n_lines - column / n_kept) % n_lines * n_kept + column % n_kept;

    const Scratch<Complex> values(2 * sequence_size());
    for (int component = 0; component < n_components_; ++component) {
      Mode* modes = modes_of(block, component);
      Floats* spectrum = spectrum_of(block, component);
      for (Index row = 0; row < length; ++row) {
        const Index place = place_of(block, component, row);
        prefetch_next_block(job_.position + 2 * place);
        if (component < n_spectra()) {
          prefetch_next_block(job_.spectra + place);
          spectrum[row] = is_kept ? load_first<Floats>(job_.spectra + place, count) : 1;
        }
        // Where both ω and −ω are kept they share their random words, as a real field's must.
        const Ints index = column + static_cast<int>(row * n_columns_);
        const Ints opposite =
            is_edge ? opposite_column + static_cast<int>((length - row) % length * n_columns_)
                    : index;
        const FourWords words =
            philox_(bit_cast<Words>(opposite < index ? opposite : index), component, 0);
        const Floats variance = n_cells_ * velocity_variance(spectrum[row], job_.exact);
        const Floats square = -variance * logarithm(positive_uniform(words.word[0]));
        Complex velocity = unit_circle(words.word[1]) * (is_kept ? square_root(square) : 0);
        const Ints is_real = is_edge & (opposite == index);
        velocity.re = is_real ? velocity.re * 1.41421356F : velocity.re;
        velocity.im = is_real ? 0 : (opposite < index ? -velocity.im : velocity.im);

        const Complex position = load_pairs(job_.position + 2 * place, count) + velocity * lead();
        modes[row] = {position, velocity};
        values[row] = position * (1 / n_cells_);
      }
      to_mixed(block, component, values.data());
    }
  }

  void visit_frequencies(Index block, int step) {
    const Index length = job_.torus[0];
    const bool is_last = step + 1 == job_.n_steps;
    const float kick = job_.exact && step == 0 ? 0.5F : 1;
    const float scale = 1 / n_cells_;
    const float squared_step = job_.step_size * job_.step_size;
    const float curvature = job_.curvature;
    const Scratch<Complex> values(2 * sequence_size());
    Complex* const sequence = values.data();
    for (int component = 0; component < n_components_; ++component) {
      Mode* modes = modes_of(block, component);
      const Floats* spectrum = spectrum_of(block, component);
      from_mixed(block, component, sequence);
      if (const int sign = energy_sign(step)) {
        sums_[block][energy_error] += sign * energy(block, component, sequence, kick - 0.5F);
      }
      if (is_last) {
        finish(block, component, sequence, kick);
        continue;
      }
      for (Index row = 0; row < length; ++row) {
        Mode mode = modes[row];
        const Floats rate = kick * squared_step / (1 + curvature * spectrum[row]);
        mode.velocity = mode.velocity + force(mode, sequence[row], spectrum[row]) * rate;
        mode.position = mode.position + mode.velocity;
        modes[row] = mode;
        sequence[row] = mode.position * scale;
      }
      to_mixed(block, component, sequence);
    }
  }

  // Prior and kinetic, with the velocity that this share of a kick gives.
  double energy(Index block, int component, const Complex* conjugates, float kick) const {
    const Mode* modes = modes_of(block, component);
    const Floats* spectrum = spectrum_of(block, component);
    Floats sum{};
    for (Index row = 0; row < job_.torus[0]; ++row) {
      const Complex velocity = kicked(modes[row], conjugates[row], spectrum[row], kick);
      sum += power(modes[row].position) / spectrum[row] +
             power(velocity) / velocity_variance(spectrum[row], true);
    }
    return sum_of_lanes(sum * counts_of(block)) / (2 * n_cells_);
  }

  void finish(Index block, int component, const Complex* conjugates, float kick) const {
    const Mode* modes = modes_of(block, component);
    const Floats* spectrum = spectrum_of(block, component);
    const Index count = n_columns_ - block * lanes;
    for (Index row = 0; row < job_.torus[0]; ++row) {
      const Complex position = modes[row].position;
      const Complex velocity = kicked(modes[row], conjugates[row], spectrum[row], kick);
      float* destination = job_.new_position + 2 * place_of(block, component, row);
      prefetch_next_block(destination);
      store_pairs(destination, position + velocity * lead(), count);
      if (job_.moments == nullptr) continue;
      const Floats moments[] = {power(position), (position * conjugates[row]).re};
      for (int which = 0; which < 2; ++which) {
        float* total = job_.moments + place_of(block, which, row);
        prefetch_next_block(total);
        const Floats earlier = component == 0 ? Floats{} : load_first<Floats>(total, count);
        store_first(total, earlier + moments[which], count);
      }
    }
  }

  static GUMFIELD_INLINE Complex force(Mode mode, Complex conjugate_gradient, Floats spectrum) {
    return conjugate(conjugate_gradient) * spectrum - mode.position;
  }

  GUMFIELD_INLINE Complex kicked(Mode mode, Complex conjugate_gradient, Floats spectrum,
                                 float kick) const {
    return mode.velocity + force(mode, conjugate_gradient, spectrum) * (kick * stiffness(spectrum));
  }

  GUMFIELD_INLINE Floats stiffness(Floats spectrum) const {
    return job_.step_size * job_.step_size / (1 + job_.curvature * spectrum);
  }

  GUMFIELD_INLINE Floats velocity_variance(Floats spectrum, bool exact) const {
    const Floats rate = stiffness(spectrum);
    return spectrum * rate * (exact ? 1 - 0.25F * rate : splat<Floats>(1));
  }

  // How many of the torus's columns each of a block stands for.
  Floats counts_of(Index block) const {
    const Ints last = (iota<Ints>() + static_cast<int>(block * lanes)) % static_cast<int>(n_kept_);
    const Ints is_edge = (last == 0) | (2 * last == static_cast<int>(job_.torus[2]));
    return is_edge ? splat<Floats>(1) : 2;
  }

  // Both overwrite `sequence`, which has room for two.
  void to_mixed(Index block, int component, Complex* sequence) const {
    Complex* sites = sequence + sequence_size();
    first_fft_({sequence}, sites, {sites});
    std::fill(sites + job_.shape[0], sites + n_panels_ * lanes, Complex{});
    for (Index panel = 0; panel < n_panels_; ++panel) {
      transpose_square(sites + panel * lanes, panel_of(component, panel) + block * lanes);
    }
  }

  void from_mixed(Index block, int component, Complex* sequence) const {
    Complex* sites = sequence + sequence_size();
    for (Index panel = 0; panel < n_panels_; ++panel) {
      const Complex* square = panel_of(component, panel) + block * lanes;
      for (int lane = 0; lane < lanes; ++lane) prefetch(square + lane, lanes);
      transpose_square(square, sites + panel * lanes);
    }
    std::fill(sites + job_.shape[0], sites + job_.torus[0], Complex{});
    first_fft_({sites}, sequence, {sequence});
  }

  // Sites

  void visit_sites(Index group, int step) {
    const Index length = job_.torus[2];
    const Index first_panel = group * panels_per_group_;
    const Index end_panel = std::min(first_panel + panels_per_group_, n_panels_);
    const Index end_line = end_panel * job_.shape[1];
    const bool is_last = step + 1 == job_.n_steps;
    const Scratch<Complex> work(std::max(length, job_.torus[1]));
    const Scratch<Complex> fields(n_components_ * length);

    along_middle_axis(first_panel, end_panel, job_.torus[1], work.data());
    for (Index line = first_panel * job_.shape[1]; line < end_line; line += 2) {
      const int n_lines = line + 1 < end_line ? 2 : 1;
      for (int component = 0; component < n_components_; ++component) {
        Complex* field = fields.data() + component * length;
        // A line without a partner takes itself for one.
        join(line_of(component, line), line_of(component, line + n_lines - 1), work.data());
        last_fft_({work.data()}, field, {field});
      }
      for (int part = 0; part < n_lines; ++part) {
        if (step == 0) read_likelihood(line + part);
        Floats* field = reinterpret_cast<Floats*>(fields.data()) + part;
        (this->*gradient_for(step == 0 || is_last))(line + part, field, step, sums_[group]);
        if (is_last && job_.probabilities != nullptr) write_probabilities(line + part);
      }
      for (int component = 0; component < n_components_; ++component) {
        Complex* gradient = fields.data() + component * length;
        std::fill(gradient + job_.shape[2], gradient + length, Complex{});
        if (n_lines == 1) {
          for (Index site = 0; site < length; ++site) gradient[site].im = gradient[site].re;
        }
        last_fft_({gradient}, work.data(), {work.data()});
        split(work.data(), line_of(component, line), line_of(component, line + n_lines - 1));
      }
    }
    along_middle_axis(first_panel, end_panel, job_.shape[1], work.data());
  }

  // It takes all lines from `n_lines` on to be 0.
  void along_middle_axis(Index first_panel, Index end_panel, Index n_lines, Complex* work) const {
    if (job_.torus[1] == 1) return;
    for (int component = 0; component < n_components_; ++component) {
      for (Index panel = first_panel; panel < end_panel; ++panel) {
        Complex* values = panel_of(component, panel);
        std::fill(values + n_lines * n_kept_, values + n_columns_, Complex{});
        for (Index column = 0; column < n_kept_; ++column) {
          middle_fft_({values + column, n_kept_, 1}, work, {values + column, n_kept_});
        }
      }
    }
  }

  // The whole spectrum of a + ib, from the kept halves of those of two real lines.
  void join(const Complex* a, const Complex* b, Complex* whole) const {
    const Index length = job_.torus[2];
    whole[0] = {a[0].re, b[0].re};
    for (Index k = 1; 2 * k < length; ++k) {
      whole[k] = a[k] + times_i(b[k]);
      whole[length - k] = conjugate(a[k] - times_i(b[k]));
    }
    if (length % 2 == 0) whole[length / 2] = {a[length / 2].re, b[length / 2].re};
  }

  void split(const Complex* whole, Complex* a, Complex* b) const {
    const Index length = job_.torus[2];
    for (Index k = 0; 2 * k <= length; ++k) {
      const Complex here = whole[k] * 0.5F;
      const Complex opposite = conjugate(whole[k == 0 ? 0 : length - k]) * 0.5F;
      b[k] = times_i(opposite - here);
      a[k] = here + opposite;
    }
  }

  // With few classes, their values stay in registers if the compiler knows how many there are.
  using Gradient = void (Trajectory::*)(Index, Floats*, int, Sums&) const;

  template <int fixed_classes>
  static Gradient gradient_for(bool with_sums) {
    return with_sums ? &Trajectory::gradient<fixed_classes, true>
                     : &Trajectory::gradient<fixed_classes, false>;
  }

  Gradient gradient_for(bool with_sums) const {
    const int n_classes = job_.n_classes;
    return n_classes == 2   ? gradient_for<2>(with_sums)
           : n_classes == 3 ? gradient_for<3>(with_sums)
           : n_classes == 4 ? gradient_for<4>(with_sums)
                            : gradient_for<0>(with_sums);
  }

  // Replaces a line's field, which is every other vector, by the gradient of its log-likelihood.
  template <int fixed_classes, bool with_sums>
  void gradient(Index line, Floats* field, int step, Sums& sums) const {
    constexpr int capacity = fixed_classes == 0 ? most_classes : fixed_classes;
    const int n_classes = fixed_classes == 0 ? job_.n_classes : fixed_classes;
    const int n_components = n_classes - 1;
    const Index stride = 2 * job_.torus[2];
    const float* basis = job_.basis;
    const float* offsets = job_.offsets;
    const float specks = job_.specks;
    const bool is_last = step + 1 == job_.n_steps;
    const bool is_counted = job_.probabilities != nullptr && (is_last || !job_.exact);
    const bool is_first_counted = step == 0 || job_.exact;
    const Floats* likelihood = likelihood_.data() + line_start(line);
    Floats* totals = is_counted ? probabilities_.data() + line_start(line) : nullptr;
    Floats terms[n_trajectory_sums] = {};

    for (Index site = 0; site < job_.shape[2]; ++site, field += 2, likelihood += n_classes) {
      Floats weights[capacity];
      auto top = splat<Floats>(-3e38F);
#pragma GCC unroll 4
      for (int k = 0; k < n_classes; ++k) {
        auto logit = splat<Floats>(offsets[k]);
#pragma GCC unroll 4
        for (int c = 0; c < n_components; ++c) {
          logit += basis[k * n_components + c] * field[c * stride];
        }
        weights[k] = logit;
        top = larger(top, logit);
      }
      Floats total{};
      Floats in_patch{};
      Floats as_speck{};
#pragma GCC unroll 4
      for (int k = 0; k < n_classes; ++k) {
        weights[k] = exponential(larger(weights[k] - top, splat<Floats>(deepest_logit)));
        total += weights[k];
        in_patch += weights[k] * likelihood[k];
        as_speck += likelihood[k];
      }
      const Floats normaliser = 1 / total;
      in_patch *= normaliser;
      const Floats speck_gain = specks * (as_speck * (1.0F / n_classes) - in_patch);
      const Floats evidence = in_patch + speck_gain;
      const Floats inverse = 1 / evidence;
      const Floats patch = (1 - specks) * normaliser * inverse;
      const Floats speck = specks / n_classes * inverse;
#pragma GCC unroll 4
      for (int k = 0; k < n_classes; ++k) {
        weights[k] *= patch;
        if (is_counted) {
          Floats& sum = totals[site * n_classes + k];
          sum = (is_first_counted ? Floats{} : sum) + (weights[k] + speck) * likelihood[k];
        }
        weights[k] *= likelihood[k] - in_patch;
      }
      Floats sharpness{};
#pragma GCC unroll 4
      for (int c = 0; c < n_components; ++c) {
        Floats slope{};
#pragma GCC unroll 4
        for (int k = 0; k < n_classes; ++k) slope += basis[k * n_components + c] * weights[k];
        if constexpr (with_sums) {
          sharpness += slope * field[c * stride];
          terms[squared_gradient] += slope * slope;
        }
        field[c * stride] = slope;
      }
      if constexpr (with_sums) {
        const Floats score = speck_gain * inverse;
        terms[energy_error] -= logarithm(evidence);
        terms[sharpness_score] += sharpness;
        terms[sharpness_information] += sharpness * sharpness;
        terms[speck_score] += score;
        terms[speck_information] += score * score;
      }
    }
    if constexpr (with_sums) {
      sums[energy_error] += energy_sign(step) * sum_of_lanes(terms[energy_error]);
      for (int index = energy_error + 1; is_last && index < n_trajectory_sums; ++index) {
        sums[index] += sum_of_lanes(terms[index]);
      }
    }
  }

  // Lanes beyond the grid get no data, and so no gradient.
  void read_likelihood(Index line) const {
    Floats* vectors = likelihood_.data() + line_start(line);
    for_squares(line, [&](Index place, Index n_rows, Index n_sites, Index first) {
      const auto get = [&](int row) {
        return row < n_rows ? load_first<Floats>(job_.likelihood + place + row * slab(), n_sites)
                            : splat<Floats>(1);
      };
      transpose(get, [&](int site, Floats values) {
        if (site < n_sites) vectors[first + site * job_.n_classes] = values;
      });
    });
  }

  void write_probabilities(Index line) const {
    const Floats* vectors = probabilities_.data() + line_start(line);
    for_squares(line, [&](Index place, Index n_rows, Index n_sites, Index first) {
      const auto get = [&](int site) {
        return site < n_sites ? vectors[first + site * job_.n_classes] : Floats{};
      };
      transpose(get, [&](int row, Floats values) {
        if (row < n_rows) store_first(job_.probabilities + place + row * slab(), values, n_sites);
      });
    });
  }

  // For each class and each vector's length of a line: its place in the caller's array, how many
  // sites are left along the first and the last axis, and its place within the line.
  template <class Visit>
  GUMFIELD_INLINE void for_squares(Index line, const Visit& visit) const {
    const auto [height, depth, width] = job_.shape;
    const Index row = line / depth * lanes;
    for (int k = 0; k < job_.n_classes; ++k) {
      const Index place = (k * height + row) * slab() + line % depth * width;
      for (Index site = 0; site < width; site += lanes) {
        visit(place + site, height - row, width - site, site * job_.n_classes + k);
      }
    }
  }

  // The error in energy is that at the last step less that at the first.
  int energy_sign(int step) const { return int{step + 1 == job_.n_steps} - int{step == 0}; }
  // The share of a step by which the trajectory's ends lie beyond its first and last gradient.
  float lead() const { return job_.exact ? 0 : 0.5F; }

  // Where things lie

  Index n_spectra() const { return job_.per_component ? n_components_ : 1; }
  Index slab() const { return job_.shape[1] * job_.shape[2]; }
  // An odd distance between panels spreads them over the cache's sets.
  Index panel_size() const { return n_blocks_ * lanes + 1; }
  Index sequence_size() const { return std::max(job_.torus[0], n_panels_ * lanes); }
  Index line_start(Index line) const { return line * job_.shape[2] * job_.n_classes; }
  Index place_of(Index block, int component, Index row) const {
    return (component * job_.torus[0] + row) * n_columns_ + block * lanes;
  }
  Mode* modes_of(Index block, int component) const {
    return modes_.data() + (block * n_components_ + component) * job_.torus[0];
  }
  Floats* spectrum_of(Index block, int component) const {
    return spectra_.data() + (block * n_spectra() + component % n_spectra()) * job_.torus[0];
  }
  Complex* panel_of(int component, Index panel) const {
    return mixed_.data() + (component * n_panels_ + panel) * panel_size();
  }
  Complex* line_of(int component, Index line) const {
    return panel_of(component, line / job_.shape[1]) + line % job_.shape[1] * n_kept_;
  }

  const TrajectoryJob job_;
  const int n_components_;
  const Index n_kept_;  // Frequencies along the last axis.
  const Index n_columns_;
  const Index n_blocks_;
  const Index n_panels_;
  const Index panels_per_group_;
  const Index n_groups_;
  const float n_cells_;
  const Philox philox_;
  const InverseFft first_fft_;
  const InverseFft middle_fft_;
  const InverseFft last_fft_;
  const Scratch<Mode> modes_;
  const Scratch<Floats> spectra_;
  const Scratch<Complex> mixed_;
  const Scratch<Floats> likelihood_;
  const Scratch<Floats> probabilities_;
  std::vector<Sums> sums_;
};

}  // namespace

void run_trajectory(const TrajectoryJob& job, Team& team) { Trajectory(job).run(team); }

}  // namespace gumfield::GUMFIELD_TARGET
