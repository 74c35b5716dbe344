// The operands and results of the Gibbs kernel, as gumfield/samplers/potts/gibbs.py lays them out.
#include <algorithm>

#include "bindings/call.hpp"
#include "potts/gibbs.hpp"

namespace gumfield {
namespace {

enum Operand : std::uint8_t { key, weights, settings };
enum Result : std::uint8_t { labels, n_sweeps, converged };
enum Setting : std::uint8_t {
  max_sweeps,
  use_rule,
  sequential,
  n_classes,
  neighbors,
  periodic,
  n_settings
};

// The results have a first axis of samples, or none for a single run.
void gibbs(const Call& call, Team& team) {
  const auto* numbers = call.operands.at(settings).values<std::int32_t>(n_settings);
  const std::vector<std::int64_t>& shape = call.results.at(labels).shape;
  const std::size_t rank = shape.size();

  GibbsJob job{};
  job.key = call.operands.at(key).key();
  job.lattice = {shape.at(rank - 2), shape.at(rank - 1), numbers[periodic] != 0,
                 numbers[neighbors]};
  job.n_classes = numbers[n_classes];
  const std::size_t n_weights = job.weights.size();
  std::copy_n(call.operands.at(weights).values<float>(n_weights), n_weights, job.weights.begin());
  job.sequential = numbers[sequential] != 0;
  job.max_sweeps = numbers[max_sweeps];
  job.use_rule = numbers[use_rule] != 0;
  job.n_samples = rank == 3 ? shape[0] : 1;
  job.labels = call.results.at(labels).values<std::uint8_t>();
  job.n_sweeps = call.results.at(n_sweeps).values<std::int32_t>(job.n_samples);
  job.converged = call.results.at(converged).values<bool>(job.n_samples);
  GUMFIELD_KERNEL(run_gibbs)(job, team);
}

}  // namespace

Entry potts_entry(std::string_view name) { return name == "gibbs" ? gibbs : nullptr; }

}  // namespace gumfield
