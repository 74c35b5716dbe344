// The operands and results of the kernels that gumfield/posterior/conditioning calls.
#include "bindings/call.hpp"
#include "conditioning/kernels.hpp"

namespace gumfield {
namespace {

void require(bool condition) {
  if (!condition) throw std::invalid_argument("an array has the wrong shape");
}

void covariances(const Call& call, Team& /*team*/) {
  enum Operand : std::uint8_t { rows, columns, tables };
  const Buffer& matrix = call.results.at(0);
  CovarianceJob job{};
  job.n_terms = call.operands.at(tables).shape.at(0);
  job.n_pieces = call.operands.at(tables).shape.at(1);
  job.n_rows = matrix.shape.at(0);
  job.n_columns = matrix.shape.at(1);
  job.rows = call.operands.at(rows).values<double>(job.n_terms * 3 * job.n_rows);
  job.columns = call.operands.at(columns).values<double>(job.n_terms * 3 * job.n_columns);
  job.tables = call.operands.at(tables).values<double>(job.n_terms * job.n_pieces * 4);
  job.matrix = matrix.values<double>();
  GUMFIELD_KERNEL(fill_covariances)(job);
}

void chain(const Call& call, Team& team) {
  enum Operand : std::uint8_t {
    covariance,
    labels,
    offsets,
    deviations,
    most_impacts,
    start,
    velocities,
    durations
  };
  const Buffer& ends = call.results.at(0);
  ChainJob job{};
  job.n_trajectories = ends.shape.at(0);
  job.n_walls = ends.shape.at(1);
  job.n_sites = ends.shape.at(2);
  job.stride = call.operands.at(covariance).shape.at(1);
  require(job.n_sites % ChainJob::site_multiple == 0 && job.n_sites <= job.stride);
  job.covariance = call.operands.at(covariance).values<float>(job.stride * job.stride);
  if (call.operands.at(labels).size() > 0) {
    job.labels = call.operands.at(labels).values<std::int32_t>(job.n_sites);
  }
  require(job.labels != nullptr || job.n_walls == 2);
  job.offsets = call.operands.at(offsets).values<float>(job.n_walls * job.n_sites);
  job.deviations = call.operands.at(deviations).values<float>(job.n_sites);
  job.most_impacts = *call.operands.at(most_impacts).values<std::int32_t>(1);
  job.start = call.operands.at(start).values<float>(job.n_walls * job.n_sites);
  job.velocities = call.operands.at(velocities).values<float>(ends.size());
  job.durations = call.operands.at(durations).values<float>(job.n_trajectories);
  job.ends = ends.values<float>();
  *call.results.at(1).values<bool>(1) = GUMFIELD_KERNEL(run_chain)(job, team);
}

void counts(const Call& call, Team& /*team*/) {
  enum Operand : std::uint8_t { means, deviations, noise, levels, cuts };
  const Buffer& result = call.results.at(0);
  CountJob job{};
  job.n_classes = result.shape.at(0);
  job.n_sites = result.shape.at(1);
  job.n_fields = call.operands.at(means).shape.at(0);
  job.n_draws = call.operands.at(means).shape.at(1);
  require(job.n_sites % CountJob::site_multiple == 0);
  const std::int64_t n_means = job.n_fields * job.n_draws;
  job.means = call.operands.at(means).values<float>(n_means * job.n_sites);
  job.deviations = call.operands.at(deviations).values<float>(job.n_fields * job.n_sites);
  job.noise = call.operands.at(noise).values<float>(n_means * CountJob::points_per_draw);
  job.levels = call.operands.at(levels).values<float>((job.n_classes - 1) * job.n_sites);
  if (call.operands.at(cuts).size() > 0) {
    job.cuts = call.operands.at(cuts).values<std::int32_t>(3 * (job.n_classes - 1));
  }
  job.counts = result.values<std::int32_t>();
  GUMFIELD_KERNEL(count_classes)(job);
}

}  // namespace

Entry conditioning_entry(std::string_view name) {
  if (name == "covariances") return covariances;
  if (name == "truncated hmc") return chain;
  return name == "class counts" ? counts : nullptr;
}

}  // namespace gumfield
