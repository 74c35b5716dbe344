// Chromatic Gibbs sweeps of a Potts field, given data at each site.
//
// gumfield/samplers/potts/external.py has the layout by colour, and the same work in JAX.
#pragma once

#include <array>
#include <cstdint>

#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

struct SweepsJob {
  std::array<std::uint32_t, 2> key;
  std::int64_t height, width;  // Of each of the four colours.
  int n_classes;               // 2 to 255
  int neighbors;               // 4 or 8
  float factor;                // exp(β), with β at most 20.
  int n_sweeps;

  const std::uint8_t* labels;  // (colours, height, width), with 255 beyond the grid.
  const float* likelihood;     // (colours, classes, height, width)

  // The results. The sums over the sweeps have the shapes of the likelihood and of the labels.
  std::uint8_t* new_labels;
  float* probabilities;
  float* surprise;
};

GUMFIELD_DECLARE_KERNEL(void run_sweeps(const SweepsJob& job, Team& team))

}  // namespace gumfield
