#include <algorithm>

#include "bindings/call.hpp"
#include "potts/gibbs.hpp"

namespace gumfield {
namespace {

// Operands: the key, the class weights, and the settings (classes, neighbours, periodic, most
// sweeps, stopping rule). Results, by sample: labels, sweeps made, and whether the rule fired.
void gibbs(const Call& call, Team& team) {
  const Buffer& labels = call.results.at(0);
  const auto* weights = call.operands.at(1).values<float>(ClassWeights().size());
  const auto* settings = call.operands.at(2).values<std::int32_t>(5);

  GibbsJob job{};
  job.key = call.operands.at(0).key();
  const std::size_t rank = labels.shape.size();
  job.lattice = {labels.shape.at(rank - 2), labels.shape.at(rank - 1), settings[2] != 0,
                 settings[1]};
  job.n_classes = settings[0];
  std::copy_n(weights, job.weights.size(), job.weights.begin());
  job.max_sweeps = settings[3];
  job.use_rule = settings[4] != 0;
  job.n_samples = rank == 3 ? labels.shape[0] : 1;
  job.labels = labels.values<std::uint8_t>();
  job.n_sweeps = call.results.at(1).values<std::int32_t>(job.n_samples);
  job.converged = call.results.at(2).values<bool>(job.n_samples);
  GUMFIELD_KERNEL(run_gibbs)(job, team);
}

}  // namespace

Entry potts_entry(std::string_view name) { return name == "gibbs" ? gibbs : nullptr; }

}  // namespace gumfield
