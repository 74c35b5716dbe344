#include "gaussian/fourier.hpp"

#include "gaussian/components.hpp"

namespace gumfield::GUMFIELD_TARGET {
namespace {

// Noise is made in the order of the random words, this many values at a time, and then dealt out
// to the panels. With its words it takes 16 kB, which is half of a first-level cache.
constexpr int run_length = 1024;

// √(−2 log u), by the series of log((1 + s) / (1 − s)).
GUMFIELD_INLINE Floats rayleigh(Words word) {
  const Split u = split_near_one(positive_uniform(word));
  const Floats s = (u.mantissa - 1) / (u.mantissa + 1);
  constexpr float log_4 = 1.38629436111989062F;
  return square_root(s * polynomial(s * s, -4 / 7., -4 / 5., -4 / 3., -4) - u.exponent * log_4);
}

class ColouredNoise final : public SpectrumSource {
 public:
  ColouredNoise(const GaussianJob& job, const Amplitudes& amplitudes)
      : philox_(job.key),
        torus_(job.window.torus),
        n_columns_(torus_[2] / 2 + 1),
        size_(torus_[0] * torus_[1] * n_columns_),
        amplitudes_(amplitudes) {}

  // As in any inverse real FFT, the first and the middle column count once, and not twice.
  SpectrumForm form() const override {
    return {0, n_columns_, 0.5F, 1 / static_cast<float>(torus_[0] * torus_[1] * torus_[2]), {}};
  }

  void fill(const HalfSpectrum& spectrum, std::uint32_t sample, int component,
            Team& team) const override {
    const Index n_vectors = torus_[0] * torus_[1] * spectrum.n_panels();
    in_stretches(team, n_vectors, 1, [&](Index first, Index end) {
      for (; first < end; first += run_length / lanes) {
        fill_run(spectrum, sample, component, first, std::min(end, first + run_length / lanes));
      }
    });
  }

 private:
  // The spectrum's vectors are counted along each row in turn.
  void fill_run(const HalfSpectrum& spectrum, std::uint32_t sample, int component,
                Index first_vector, Index end_vector) const {
    const Index n_panels = spectrum.n_panels();
    const Index first_row = first_vector / n_panels;
    const Index first_panel = first_vector % n_panels;
    const Index first = first_row * n_columns_ + first_panel * lanes;
    const Index count = end_vector / n_panels * n_columns_ + end_vector % n_panels * lanes - first;

    // Box and Muller's transform gives the real and the imaginary part at once.
    const WordRun<run_length> radii(philox_, sample, component, first, count);
    const WordRun<run_length> angles(philox_, sample, component, size_ + first, count);
    const float* amplitudes =
        amplitudes_.values + (amplitudes_.per_component ? component * size_ : 0) + first;
    alignas(vector_bytes) float re[run_length + lanes];
    alignas(vector_bytes) float im[run_length + lanes];
    Index done = 0;
    for (; done < count; done += lanes) {
      const auto amplitude = load_first<Floats>(amplitudes + done, size_ - first - done);
      const Complex noise = unit_circle(angles[done]) * (rayleigh(radii[done]) * amplitude);
      store(re + done, noise.re);
      store(im + done, noise.im);
    }
    store(re + done, Floats{});
    store(im + done, Floats{});

    // Writes are scattered over the panels, so their places are asked for a run or more ahead.
    const Index rows_ahead = blocks_of(Index{run_length / lanes}, n_panels) + 1;
    const bool is_cached = spectrum.is_cached();
    // The lanes past a row's end get the next row's first values, which nothing reads.
    Index plane = first_row / torus_[1];
    Index line = first_row % torus_[1];
    Index offset = 0;
    for (Index panel = first_panel, left = end_vector - first_vector; left > 0; panel = 0) {
      const Index n_vectors = std::min(left, n_panels - panel);
      const Strided row{spectrum.panel(panel) + spectrum.row(plane, line), spectrum.panel_size()};
      for (Index i = 0; i < n_vectors; ++i) {
        row[i] = {load<Floats>(re + offset + i * lanes), load<Floats>(im + offset + i * lanes)};
        if (!is_cached) prefetch(&row[i], rows_ahead);
      }
      left -= n_vectors;
      offset += n_columns_ - panel * lanes;
      if (++line == torus_[1]) {
        line = 0;
        ++plane;
      }
    }
  }

  Philox philox_;
  Sides torus_;
  Index n_columns_;
  Index size_;
  Amplitudes amplitudes_;
};

}  // namespace

void sample_fourier(const GaussianJob& job, const Amplitudes& amplitudes, Team& team) {
  draw_samples(job, ColouredNoise(job, amplitudes), team);
}

}  // namespace gumfield::GUMFIELD_TARGET
