// One trajectory of Hamiltonian Monte Carlo on the latent field of a GUM, given data at each site.
//
// gumfield/posterior/segmentation/gum_trajectory.py has the mathematics, and the same work in JAX.
#pragma once

#include <array>
#include <cstdint>

#include "gaussian/job.hpp"
#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// Sums over the sites and the frequencies. All but the first are taken at the last step.
enum TrajectorySum : std::uint8_t {
  energy_error,
  squared_gradient,
  sharpness_score,
  sharpness_information,
  speck_score,
  speck_information,
  n_trajectory_sums
};

// Arrays over frequencies hold the torus with its last side halved, as a real FFT leaves it.
struct TrajectoryJob {
  std::array<std::uint32_t, 2> key;
  // The sites are the corner of the torus. Those of the first axis fill the lanes, so a 2D grid has
  // its side of 1 in the middle.
  Sides shape;
  Sides torus;
  int n_classes;  // 2 to 255. The field has one component fewer.

  const float* position;  // Complex, of shape (components, frequencies).
  const float* spectra;   // One for all components, or one for each.
  bool per_component;
  const float* likelihood;  // (classes, sites)
  const float* basis;       // (classes, components)
  const float* offsets;     // (classes)
  float specks;

  float step_size;
  float curvature;
  int n_steps;  // At least 1.
  bool exact;

  // The results. The last two may be null.
  float* new_position;
  double* sums;
  float* probabilities;  // (classes, sites)
  float* moments;        // (2, frequencies)
};

GUMFIELD_DECLARE_KERNEL(void run_trajectory(const TrajectoryJob& job, Team& team))

}  // namespace gumfield
