// The kernels of gumfield/posterior/conditioning. Each works on one thread, since its caller runs
// several side by side. Arrays are in row-major order.
#pragma once

#include <cstdint>

#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {

// The covariances between two sets of points, as in kriging.py.
struct CovarianceJob {
  // A table has a cubic for each of these pieces of an octave of the squared distance.
  static constexpr int piece_bits = 6;
  static constexpr int lowest_octave = -200;

  std::int64_t n_terms, n_rows, n_columns, n_pieces;
  const double* rows;     // (terms, 3, rows), in the units of each term's table
  const double* columns;  // (terms, 3, columns)
  const double* tables;   // (terms, pieces, 4), from the highest power down
  double* matrix;         // (rows, columns)
};

// Trajectories of exact Hamiltonian Monte Carlo, as in truncated_hmc.py.
//
// A site has a score for each of its walls. Each wall's row of scores is a Gaussian field with the
// given covariance, up to a factor. Wall r keeps `score[own] - score[r] + offset[r] >= 0`.
struct ChainJob {
  // The number of sites is a multiple of this. Spare sites have their walls out of reach.
  static constexpr int site_multiple = 64;

  std::int64_t n_walls, n_sites, n_trajectories;
  std::int64_t most_impacts;  // In one trajectory
  std::int64_t stride;        // Between the rows of the covariance
  const float* covariance;
  // The own score of each site. Null if it has just two walls, each of which owns the other's.
  const std::int32_t* labels;
  const float* offsets;     // (walls, sites)
  const float* deviations;  // (sites): the standard deviation of a difference of two scores
  const float* start;       // (walls, sites)
  const float* velocities;  // (trajectories, walls, sites)
  const float* durations;   // (trajectories), as tan(t / 2)
  float* ends;              // (trajectories, walls, sites)
};

// How many of a Gaussian's sample points fall in each class, as in probabilities.py.
struct CountJob {
  static constexpr int points_per_draw = 16;
  static constexpr int site_multiple = 16;

  std::int64_t n_draws, n_fields, n_classes, n_sites;
  const float* means;       // (fields, draws, sites)
  const float* deviations;  // (fields, sites)
  const float* noise;       // (draws, fields, points)
  const float* levels;      // (classes - 1, sites)
  // A rule's cuts, each as (field, from, to). Null for the nearest vertex of a simplex.
  const std::int32_t* cuts;
  std::int32_t* counts;  // (classes, sites)
};

GUMFIELD_DECLARE_KERNEL(void fill_covariances(const CovarianceJob& job))
// False if a trajectory has too many impacts.
GUMFIELD_DECLARE_KERNEL(bool run_chain(const ChainJob& job, Team& team))
GUMFIELD_DECLARE_KERNEL(void count_classes(const CountJob& job))

}  // namespace gumfield
