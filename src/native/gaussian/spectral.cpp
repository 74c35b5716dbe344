// Waves are spread over a few cells each of an oversampled spectrum: a type-1 non-uniform FFT.
#include "gaussian/spectral.hpp"

#include "gaussian/components.hpp"
#include "gaussian/waves.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

// The cells per axis that a wave is spread over, and those of them before the one it falls in.
constexpr int n_taps = 8;
constexpr int taps_before = n_taps / 2 - 1;
// Panels are cleared and filled in groups of about this many bytes, which a second-level cache
// holds. Each group looks through all the waves, so their number is bounded.
constexpr Index group_bytes = Index{1} << 17;
constexpr Index most_groups = 64;

// e^x for x from −80 to 0, by Taylor's series around the nearest multiple of log 2.
GUMFIELD_INLINE Floats exponential(Floats x) {
  const Ints doublings = to_ints(x * 1.44269504F - 0.5F);
  const Floats whole = to_floats(doublings);
  const Floats rest = x - whole * 0.693359375F + whole * 2.12194442e-4F;
  return polynomial(rest, 1 / 5040., 1 / 720., 1 / 120., 1 / 24., 1 / 6., 1 / 2., 1, 1) *
         power_of_two(doublings);
}

// What a frequency in cycles has beyond a whole number, in 2⁻³² of a cycle.
GUMFIELD_INLINE Words fraction(Floats cycles) {
  cycles = magnitude(cycles) < 0x1p23F ? cycles : Floats{};
  cycles -= to_floats(to_ints(cycles));
  cycles = cycles >= 0.5F ? cycles - 1 : cycles;
  cycles = cycles < -0.5F ? cycles + 1 : cycles;
  return bit_cast<Words>(to_ints(cycles * 0x1p32F));
}

// As many waves as a vector has lanes, seen at whole-number sites, in 2⁻³² of a cycle.
struct GridWaves {
  Words steps[3];
  Words phases;
};

// The same waves, ready to spread.
struct Patches {
  // Along each axis of the torus: the cell that the frequency falls in, and the weight of each tap.
  Ints cell[3];
  Floats weight[3][n_taps];
  Complex value;
  Index count;
};

class SpreadWaves : public SpectrumSource {
 public:
  SpreadWaves(const GaussianJob& job, const WaveSum& sum) : window_(job.window), sum_(sum) {}

  SpectrumForm form() const final {
    const Sides& torus = window_.torus;
    const float scale = 1 / static_cast<float>(torus[0] * torus[1] * torus[2]);
    return {-taps_before, torus[2] / 2 + n_taps, 1, scale, sum_.corrections};
  }

  void fill(const HalfSpectrum& spectrum, std::uint32_t sample, int component,
            Team& team) const final {
    const Index runs_per_term = blocks_of(sum_.n_bands, wave_run_length);
    const Index patches_per_term = blocks_of(sum_.n_bands, lanes);
    const Scratch<Patches> patches(sum_.n_terms * patches_per_term);
    team.for_each(sum_.n_terms * runs_per_term, [&](Index run, int /*member*/) {
      const Index term = run / runs_per_term;
      const Index first = run % runs_per_term * wave_run_length;
      const Index count = std::min<Index>(wave_run_length, sum_.n_bands - first);
      GridWaves waves[wave_run_length / lanes];
      get_waves(sample, component, term * sum_.n_bands + first, count, waves);
      const float amplitude = sum_.amplitudes[first_term(component) + term];
      for (Index done = 0; done < count; done += lanes) {
        Patches& some = patches[term * patches_per_term + (first + done) / lanes];
        prepare(waves[done / lanes], amplitude, some);
        some.count = std::min<Index>(lanes, count - done);
      }
    });

    const Index n_panels = spectrum.n_panels();
    const Index n_groups =
        std::min({n_panels, most_groups, blocks_of(spectrum.n_bytes(), group_bytes)});
    team.for_each(n_groups, [&](Index group, int /*member*/) {
      const Index first = n_panels * group / n_groups;
      const Index end = n_panels * (group + 1) / n_groups;
      std::fill(spectrum.panel(first), spectrum.panel(end), Complex{});
      for (Index index = 0; index < sum_.n_terms * patches_per_term; ++index) {
        spread(patches[index], spectrum, first, end);
      }
    });
  }

 protected:
  ~SpreadWaves() = default;

  // `count` waves of one term, from the component's wave number `first` on, in whole vectors.
  virtual void get_waves(std::uint32_t sample, int component, Index first, Index count,
                         GridWaves* waves) const = 0;

  const WaveSum& sum() const { return sum_; }

  // Where the component's terms start in the arrays over terms.
  Index first_term(int component) const {
    return sum_.per_component ? Index{component} * sum_.n_terms : 0;
  }

 private:
  void prepare(const GridWaves& waves, float amplitude, Patches& patches) const {
    const int ndim = sum_.ndim;
    // A wave is its own mirror image: take the one in the half spectrum.
    const Ints is_flipped = waves.steps[ndim - 1] > (1U << 31);
    Words phase_at_centre = waves.phases;
    for (int axis = 3 - ndim; axis < 3; ++axis) {
      const Words step = waves.steps[axis - 3 + ndim];
      phase_at_centre += step * static_cast<std::uint32_t>(window_.shape[axis] / 2);
      const Words frequency = is_flipped ? -step : step;
      const auto size = static_cast<std::uint32_t>(window_.torus[axis]);
      Ints cell{};
      for (int lane = 0; lane < lanes; ++lane) {
        cell[lane] = static_cast<std::int32_t>(std::uint64_t{frequency[lane]} * size >> 32);
      }
      const Floats within = to_floats(bit_cast<Ints>(frequency * size >> 1)) * 0x1p-31F;
      patches.cell[axis] = cell;
      for (int tap = 0; tap < n_taps; ++tap) {
        const Floats weight = kernel(static_cast<float>(tap - taps_before) - within);
        // Alternating signs move the grid's centre to the middle of the torus.
        patches.weight[axis][tap] = ((cell + (tap - taps_before)) & 1) == 1 ? -weight : weight;
      }
    }
    // The conjugates that the transform adds double the wave.
    const Complex value = turned_by(phase_at_centre) * (amplitude / 2);
    patches.value = {value.re, is_flipped ? -value.im : value.im};
  }

  // The "exponential of semicircle", at a distance in cells.
  GUMFIELD_INLINE Floats kernel(Floats distance) const {
    const Floats square = distance * distance * (4.0F / (n_taps * n_taps));
    const Floats height = square_root(1 - square > 1e-6F ? 1 - square : splat<Floats>(1e-6F));
    return exponential(-sum_.sharpness * square / (1 + height));
  }

  // Adds what falls on the panels from `first_panel` to just before `end_panel`. Columns are stored
  // from −`taps_before` on, so a wave's first tap is stored at the number of its cell.
  void spread(const Patches& patches, const HalfSpectrum& spectrum, Index first_panel,
              Index end_panel) const {
    const Ints reaches = (patches.cell[2] + n_taps > static_cast<int>(first_panel * lanes)) &
                         (patches.cell[2] < static_cast<int>(end_panel * lanes));
    std::uint8_t flags[lanes];
    store_low_bytes(flags, reaches);
    constexpr std::uint8_t none[lanes] = {};
    if (std::memcmp(flags, none, lanes) == 0) return;

    // Each wave's taps along the row, between zeros from which any alignment can be read.
    constexpr int slot = n_taps + lanes;
    float taps[lanes + lanes * slot] = {};
    for (int tap = 0; tap < n_taps; ++tap) {
      for (int wave = 0; wave < lanes; ++wave)
        taps[lanes + wave * slot + tap] = patches.weight[2][tap][wave];
    }
    for (int wave = 0; wave < patches.count; ++wave) {
      if (flags[wave] == 0) continue;
      const Index column = patches.cell[2][wave];
      const Index end = std::min(end_panel, (column + n_taps - 1) / lanes + 1);
      for (Index panel = std::max(first_panel, column / lanes); panel < end; ++panel) {
        const auto weights = load<Floats>(&taps[lanes + wave * slot] + (panel * lanes - column));
        const Complex strip{weights * patches.value.re[wave], weights * patches.value.im[wave]};
        add_strip(patches, wave, strip, spectrum.panel(panel), spectrum.plane_size());
      }
    }
  }

  // Adds a wave's strip of one panel to each row that the wave reaches.
  GUMFIELD_INLINE void add_strip(const Patches& patches, int wave, Complex strip, Complex* panel,
                                 Index plane_size) const {
    const auto along = [&](int axis, const auto& add) {
      const Index size = window_.torus[axis];
      Index place = patches.cell[axis][wave] - taps_before;
      while (place < 0) place += size;
#pragma GCC unroll 8
      for (int tap = 0; tap < n_taps; ++tap) {
        add(place, patches.weight[axis][tap][wave]);
        place = place + 1 == size ? 0 : place + 1;
      }
    };
    const auto add_to_plane = [&](Complex* plane, Complex scaled) {
      along(1, [&](Index line, float weight) { plane[line] = plane[line] + scaled * weight; });
    };
    if (sum_.ndim == 1) {
      *panel = *panel + strip;
    } else if (sum_.ndim == 2) {
      add_to_plane(panel, strip);
    } else {
      along(0, [&](Index plane, float weight) {
        add_to_plane(panel + plane * plane_size, strip * weight);
      });
    }
  }

  Window window_;
  WaveSum sum_;
};

class RandomWaves final : public SpreadWaves {
 public:
  RandomWaves(const GaussianJob& job, const WaveSum& sum, const WaveLaw& law)
      : SpreadWaves(job, sum), philox_(job.key), law_(law) {}

 private:
  void get_waves(std::uint32_t sample, int component, Index first, Index count,
                 GridWaves* waves) const override {
    const int ndim = sum().ndim;
    const Index term = first_term(component);
    const WaveLaw law{law_.metrics + term * ndim * ndim, law_.nus + term};
    WaveRun run;
    draw_wave_run(philox_, sample, component, sum(), law, first, count, run);
    for (Index i = 0; i < blocks_of(count, lanes); ++i) {
      for (int axis = 0; axis < ndim; ++axis) {
        waves[i].steps[axis] = fraction(run.coarse[axis][i]) + fraction(run.fine[axis][i]);
      }
      waves[i].phases = run.phases[i];
    }
  }

  Philox philox_;
  WaveLaw law_;
};

class GivenWaves final : public SpreadWaves {
 public:
  GivenWaves(const GaussianJob& job, const WaveSum& sum, const std::uint32_t* steps,
             const std::uint32_t* phases)
      : SpreadWaves(job, sum), steps_(steps), phases_(phases) {}

 private:
  void get_waves(std::uint32_t /*sample*/, int component, Index first, Index count,
                 GridWaves* waves) const override {
    const int ndim = sum().ndim;
    std::fill_n(waves, blocks_of(count, lanes), GridWaves{});
    for (Index i = 0; i < count; ++i) {
      const Index wave = component * sum().n_waves() + first + i;
      for (int axis = 0; axis < ndim; ++axis)
        waves[i / lanes].steps[axis][i % lanes] = steps_[wave * ndim + axis];
      waves[i / lanes].phases[i % lanes] = phases_[wave];
    }
  }

  const std::uint32_t* steps_;
  const std::uint32_t* phases_;
};

}  // namespace

void sample_spectral(const GaussianJob& job, const WaveSum& sum, const WaveLaw& law, Team& team) {
  draw_samples(job, RandomWaves(job, sum, law), team);
}

void sum_waves(const GaussianJob& job, const WaveSum& sum, const std::uint32_t* steps,
               const std::uint32_t* phases, Team& team) {
  draw_samples(job, GivenWaves(job, sum, steps, phases), team);
}

}  // namespace gumfield::GUMFIELD_TARGET
