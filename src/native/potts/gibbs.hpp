// Gibbs sampling of a Potts field: the paper's Algorithms 1 and 2, with its stopping rule.
#pragma once

#include <array>
#include <cstdint>

#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// A rectangle of sites.
struct Lattice {
  std::int64_t height, width;
  bool periodic;
  int neighbors;  // 4 or 8
};

// The weight of a class, by how many of a site's neighbours have it.
using ClassWeights = std::array<float, 9>;

// Independent runs from uniform labels. They make the draws of gumfield/samplers/potts/.
struct GibbsJob {
  std::array<std::uint32_t, 2> key;
  Lattice lattice;
  int n_classes;  // 2 to 255
  ClassWeights weights;
  bool sequential;  // Algorithm 1 in place of the chromatic Algorithm 2.
  int max_sweeps;
  bool use_rule;  // Without the stopping rule, each run makes `max_sweeps` sweeps.
  std::int64_t n_samples;

  // The results, by sample.
  std::uint8_t* labels;
  std::int32_t* n_sweeps;
  bool* converged;
};

GUMFIELD_DECLARE_KERNEL(void run_gibbs(const GibbsJob& job, Team& team))

}  // namespace gumfield
