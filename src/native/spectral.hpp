// Spectral sampling (the paper's Algorithm 4), and sums of given waves.
#pragma once

#include "gaussian.hpp"
#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// How waves are summed on the grid; gumfield/samplers/gaussian/nufft.py explains it.
struct WaveSum {
  int ndim;
  // Each term of the covariance has `n_bands` waves and an amplitude.
  int n_terms;
  std::int64_t n_bands;
  const float* amplitudes;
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

GUMFIELD_DECLARE_KERNEL(void sample_spectral(const GaussianJob& job, const WaveSum& sum,
                                             const WaveLaw& law, Team& team))

// `waves` has the shape (components, ndim + 1, waves): the frequencies along each axis, and then
// the phases, all in 2⁻³² of a cycle.
GUMFIELD_DECLARE_KERNEL(void sum_waves(const GaussianJob& job, const WaveSum& sum,
                                       const std::uint32_t* waves, Team& team))

}  // namespace gumfield
