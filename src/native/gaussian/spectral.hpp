// Spectral sampling (the paper's Algorithm 4), and sums of given waves.
#pragma once

#include "gaussian/job.hpp"
#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// A component's waves: `n_bands` for each term of its covariance.
struct WaveCounts {
  int ndim;
  int n_terms;
  std::int64_t n_bands;

  std::int64_t n_waves() const { return n_terms * n_bands; }
};

// How waves are summed on the grid; gumfield/samplers/gaussian/nufft.py explains it.
struct WaveSum : WaveCounts {
  const float* amplitudes;  // (terms)
  // Whether the amplitudes, and the arrays of the `WaveLaw`, have a first axis over the components.
  bool per_component;
  float sharpness;
  // Along each axis that the grid has, the factors that undo the spreading.
  std::array<const float*, 3> corrections;
};

// The Matérn terms that frequencies are drawn for.
struct WaveLaw {
  const float* metrics;  // (terms, ndim, ndim)
  const float* nus;      // (terms)
};

// A component's waves, off any grid. A frequency, in cycles per site, is `coarse + fine`.
struct Waves {
  float* coarse;          // (waves, ndim)
  float* fine;            // (waves, ndim)
  std::uint32_t* phases;  // In 2⁻³² of a cycle.
};

GUMFIELD_DECLARE_KERNEL(void sample_spectral(const GaussianJob& job, const WaveSum& sum,
                                             const WaveLaw& law, Team& team))

// The same for given waves. Their `steps` from site to site have the shape (components, waves,
// ndim), and their `phases` the shape (components, waves). Both are in 2⁻³² of a cycle.
GUMFIELD_DECLARE_KERNEL(void sum_waves(const GaussianJob& job, const WaveSum& sum,
                                       const std::uint32_t* steps, const std::uint32_t* phases,
                                       Team& team))

// The waves that `sample_spectral` sums for one component of one sample.
GUMFIELD_DECLARE_KERNEL(void draw_waves(std::array<std::uint32_t, 2> key, std::uint32_t sample,
                                        int component, const WaveCounts& counts, const WaveLaw& law,
                                        const Waves& waves))

}  // namespace gumfield
