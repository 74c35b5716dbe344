// Fourier sampling (the paper's Algorithm 3).
#pragma once

#include "gaussian/job.hpp"
#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// What multiplies the noise on the half spectrum, whose last side is half the torus's, plus 1.
struct Amplitudes {
  const float* values;
  bool per_component;  // Otherwise all components share one array.
};

GUMFIELD_DECLARE_KERNEL(void sample_fourier(const GaussianJob& job, const Amplitudes& amplitudes,
                                            Team& team))

}  // namespace gumfield
