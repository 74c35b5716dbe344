// Gibbs sampling of several maps at once.
#pragma once

#include "potts/gibbs.hpp"

namespace gumfield::GUMFIELD_TARGET {

// Runs the job with a vector across its samples. Each site takes a whole vector of memory.
void run_in_lockstep(const GibbsJob& job, Team& team);

}  // namespace gumfield::GUMFIELD_TARGET
