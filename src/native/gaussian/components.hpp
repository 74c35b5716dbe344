// The loop over a job's samples and their components, which both Gaussian samplers share.
#pragma once

#include "gaussian/transform.hpp"

namespace gumfield::GUMFIELD_TARGET {

// A way of drawing a component's spectrum.
class SpectrumSource {
 public:
  virtual SpectrumForm form() const = 0;
  // Sets every lane of every row of the torus.
  virtual void fill(const HalfSpectrum& spectrum, std::uint32_t sample, int component,
                    Team& team) const = 0;

 protected:
  ~SpectrumSource() = default;
};

void draw_samples(const GaussianJob& job, const SpectrumSource& source, Team& team);

}  // namespace gumfield::GUMFIELD_TARGET
