// Samples made of independent Gaussian fields: what to draw, and where it goes.
//
// fourier.hpp and spectral.hpp add how each field's spectrum comes about. The reference for all of
// it is the JAX code in gumfield/samplers/gaussian.
#pragma once

#include <array>
#include <cstdint>

namespace gumfield {

// Sizes along three axes. A grid with fewer has ones in front.
using Sides = std::array<std::int64_t, 3>;

// A field is the window of `shape` at `corner` of a field on `torus`.
struct Window {
  Sides shape;
  Sides torus;
  Sides corner;
};

// What becomes of a sample's components.
enum class OutputKind : std::uint8_t {
  fields,          // Each is kept as floats, with its level added.
  nearest_vertex,  // With their levels added, they give a DGUM's label.
  rule,            // They are cut at the levels into a plurigaussian's label.
};

// Sites of class `from` move on to class `to` where the component is above the cut's level.
struct Cut {
  std::int32_t component;
  std::int32_t from;
  std::int32_t to;
};

struct GaussianJob {
  Window window;
  std::array<std::uint32_t, 2> key;
  std::uint32_t first_sample;
  std::int64_t n_samples;
  int n_components;

  OutputKind kind;
  // A rule's cuts in order. Every site starts in the class that the first one moves sites from.
  const Cut* cuts;
  int n_cuts;
  // One array for each component or cut. Each of its sides is that of the window, or 1.
  const float* levels;
  Sides level_shape;
  // Floats of shape (samples, components, window), or bytes of shape (samples, window).
  void* result;
};

}  // namespace gumfield
