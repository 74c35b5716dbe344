// The operands and results of the posteriors' kernels, as gum_trajectory.py in
// gumfield/posterior/segmentation and external.py in gumfield/samplers/potts lay them out.
#include <complex>

#include "bindings/call.hpp"
#include "segmentation/sweeps.hpp"
#include "segmentation/trajectory.hpp"

namespace gumfield {
namespace {

// A result that is not wanted has no entries.
float* optional(const Buffer& result, std::size_t count) {
  return result.size() == 0 ? nullptr : result.values<float>(count);
}

void trajectory(const Call& call, Team& team) {
  enum Operand : std::uint8_t { key, position, spectra, likelihood, basis, offsets, reals, wholes };
  enum Result : std::uint8_t { new_position, sums, probabilities, moments };
  using Pair = std::complex<float>;
  const auto& operands = call.operands;
  const auto* real = operands.at(reals).values<float>(3);
  const auto* whole = operands.at(wholes).values<std::int32_t>(8);

  TrajectoryJob job{};
  job.key = operands.at(key).key();
  job.shape = {whole[0], whole[1], whole[2]};
  job.torus = {whole[3], whole[4], whole[5]};
  job.n_steps = whole[6];
  job.exact = whole[7] != 0;
  job.specks = real[0];
  job.step_size = real[1];
  job.curvature = real[2];
  job.n_classes = operands.at(offsets).size();

  const std::size_t n_components = job.n_classes - 1;
  const std::size_t n_values = job.n_classes * job.shape[0] * job.shape[1] * job.shape[2];
  const std::size_t n_frequencies = job.torus[0] * job.torus[1] * (job.torus[2] / 2 + 1);
  const std::size_t n_modes = n_components * n_frequencies;
  job.position = reinterpret_cast<float*>(operands.at(position).values<Pair>(n_modes));
  job.per_component = operands.at(spectra).size() != n_frequencies;
  job.spectra = operands.at(spectra).values<float>(job.per_component ? n_modes : n_frequencies);
  job.likelihood = operands.at(likelihood).values<float>(n_values);
  job.basis = operands.at(basis).values<float>(job.n_classes * n_components);
  job.offsets = operands.at(offsets).values<float>();
  job.new_position = reinterpret_cast<float*>(call.results.at(new_position).values<Pair>(n_modes));
  job.sums = call.results.at(sums).values<double>(n_trajectory_sums);
  job.probabilities = optional(call.results.at(probabilities), n_values);
  job.moments = optional(call.results.at(moments), 2 * n_frequencies);
  GUMFIELD_KERNEL(run_trajectory)(job, team);
}

void sweeps(const Call& call, Team& team) {
  enum Operand : std::uint8_t { key, labels, likelihood, factor, wholes };
  enum Result : std::uint8_t { new_labels, probabilities, surprise };
  const auto& operands = call.operands;
  const auto* whole = operands.at(wholes).values<std::int32_t>(2);
  const std::vector<std::int64_t>& shape = operands.at(likelihood).shape;

  SweepsJob job{};
  job.key = operands.at(key).key();
  job.n_classes = shape.at(2);
  job.height = shape.at(3);
  job.width = shape.at(4);
  job.neighbors = whole[0];
  job.n_sweeps = whole[1];
  job.factor = *operands.at(factor).values<float>(1);

  const std::size_t n_sites = 4 * job.height * job.width;
  job.labels = operands.at(labels).values<std::uint8_t>(n_sites);
  job.likelihood = operands.at(likelihood).values<float>(job.n_classes * n_sites);
  job.new_labels = call.results.at(new_labels).values<std::uint8_t>(n_sites);
  job.probabilities = call.results.at(probabilities).values<float>(job.n_classes * n_sites);
  job.surprise = call.results.at(surprise).values<float>(n_sites);
  GUMFIELD_KERNEL(run_sweeps)(job, team);
}

}  // namespace

Entry segmentation_entry(std::string_view name) {
  if (name == "trajectory") return trajectory;
  return name == "sweeps" ? sweeps : nullptr;
}

}  // namespace gumfield
