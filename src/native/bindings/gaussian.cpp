// The operands of the Gaussian kernels, as gumfield/samplers/gaussian/components.py lays them out.
//
// Those that make samples start with the key, the first sample's number, the settings, a rule's
// cuts and the levels. What follows is each kernel's own.
#include "bindings/call.hpp"
#include "gaussian/fourier.hpp"
#include "gaussian/spectral.hpp"

namespace gumfield {
namespace {

enum Operand : std::uint8_t { key, first_sample, settings, cuts, levels, n_shared_operands };

// The settings are rows of three numbers.
struct Settings {
  std::int32_t shape[3];
  std::int32_t torus[3];
  std::int32_t corner[3];
  std::int32_t kind;
  std::int32_t n_components;
  std::int32_t n_samples;
};

void require(bool condition) {
  if (!condition) throw std::invalid_argument("the arrays of a Gaussian field do not fit together");
}

std::int64_t product(const Sides& sides) { return sides[0] * sides[1] * sides[2]; }

void read_output(const Call& call, GaussianJob& job) {
  const Buffer& cut_table = call.operands.at(cuts);
  job.n_cuts = static_cast<int>(cut_table.size() / 3);
  job.cuts = reinterpret_cast<const Cut*>(cut_table.values<std::int32_t>());
  require((job.kind == OutputKind::rule) == (job.n_cuts > 0));

  // The levels have a first axis over components or cuts, and then none or all of the grid's.
  const Buffer& level_table = call.operands.at(levels);
  const std::size_t rank = level_table.shape.size();
  require(1 <= rank && rank <= 4);
  job.level_shape = {1, 1, 1};
  for (std::size_t axis = 4 - rank; axis < 3; ++axis) {
    job.level_shape[axis] = level_table.shape[axis + rank - 3];
    require(job.level_shape[axis] == 1 || job.level_shape[axis] == job.window.shape[axis]);
  }
  const int n_levels = job.n_cuts > 0 ? job.n_cuts : job.n_components;
  job.levels = level_table.values<float>(n_levels * product(job.level_shape));

  const Buffer& result = call.results.at(0);
  const std::int64_t n_sites = job.n_samples * product(job.window.shape);
  job.result = job.kind == OutputKind::fields
                   ? static_cast<void*>(result.values<float>(n_sites * job.n_components))
                   : static_cast<void*>(result.values<std::uint8_t>(n_sites));
}

GaussianJob read_job(const Call& call) {
  const auto& numbers = *reinterpret_cast<const Settings*>(
      call.operands.at(settings).values<std::int32_t>(sizeof(Settings) / sizeof(std::int32_t)));
  GaussianJob job{};
  for (int axis = 0; axis < 3; ++axis) {
    job.window.shape[axis] = numbers.shape[axis];
    job.window.torus[axis] = numbers.torus[axis];
    job.window.corner[axis] = numbers.corner[axis];
    require(numbers.shape[axis] > 0 && numbers.corner[axis] >= 0 &&
            numbers.shape[axis] <= numbers.torus[axis] - numbers.corner[axis]);
  }
  job.key = call.operands.at(key).key();
  job.first_sample = *call.operands.at(first_sample).values<std::uint32_t>(1);
  job.n_samples = numbers.n_samples;
  job.n_components = numbers.n_components;
  job.kind = static_cast<OutputKind>(numbers.kind);
  read_output(call, job);
  return job;
}

// Whether an array has an entry for each component, or else one for all.
bool is_per_component(const Buffer& array, const GaussianJob& job) {
  require(array.shape.at(0) == 1 || array.shape.at(0) == job.n_components);
  return array.shape[0] > 1;
}

void fourier(const Call& call, Team& team) {
  const GaussianJob job = read_job(call);
  const Buffer& amplitudes = call.operands.at(n_shared_operands);
  const bool per_component = is_per_component(amplitudes, job);
  const Sides& torus = job.window.torus;
  const std::int64_t size = amplitudes.shape[0] * torus[0] * torus[1] * (torus[2] / 2 + 1);
  GUMFIELD_KERNEL(sample_fourier)(job, {amplitudes.values<float>(size), per_component}, team);
}

// Both kernels that sum waves go on with these. The corrections are those of all axes in a row.
enum WaveOperand : std::uint8_t {
  sharpness = n_shared_operands,
  corrections,
  n_waves,
  amplitudes,
  n_wave_operands
};

WaveCounts wave_counts(std::int64_t ndim, std::int64_t n_terms, std::int64_t total) {
  require(1 <= ndim && ndim <= 3 && n_terms > 0 && total > 0 && total % n_terms == 0);
  return {static_cast<int>(ndim), static_cast<int>(n_terms), total / n_terms};
}

WaveSum read_wave_sum(const Call& call, const GaussianJob& job, std::int64_t ndim) {
  const Buffer& amplitude_table = call.operands.at(amplitudes);
  const std::int32_t total = *call.operands.at(n_waves).values<std::int32_t>(1);
  WaveSum sum{wave_counts(ndim, amplitude_table.shape.at(1), total),
              amplitude_table.values<float>(),
              is_per_component(amplitude_table, job),
              *call.operands.at(sharpness).values<float>(1),
              {}};
  const Buffer& factors = call.operands.at(corrections);
  std::size_t n_used = 0;
  for (int axis = 3 - sum.ndim; axis < 3; ++axis) {
    sum.corrections[axis] = factors.values<float>() + n_used;
    n_used += job.window.shape[axis];
  }
  require(n_used == factors.size());
  return sum;
}

// Then come the metrics and the ν.
void spectral(const Call& call, Team& team) {
  const GaussianJob job = read_job(call);
  const Buffer& metrics = call.operands.at(n_wave_operands);
  const WaveSum sum = read_wave_sum(call, job, metrics.shape.at(3));
  const std::size_t n_terms = call.operands.at(amplitudes).size();
  const WaveLaw law{metrics.values<float>(n_terms * sum.ndim * sum.ndim),
                    call.operands.at(n_wave_operands + 1).values<float>(n_terms)};
  GUMFIELD_KERNEL(sample_spectral)(job, sum, law, team);
}

// Then come the steps and the phases.
void given_waves(const Call& call, Team& team) {
  const GaussianJob job = read_job(call);
  const Buffer& steps = call.operands.at(n_wave_operands);
  const Buffer& phases = call.operands.at(n_wave_operands + 1);
  const WaveSum sum = read_wave_sum(call, job, steps.shape.at(2));
  const std::int64_t count = job.n_components * sum.n_waves();
  GUMFIELD_KERNEL(sum_waves)(job, sum, steps.values<std::uint32_t>(count * sum.ndim),
                             phases.values<std::uint32_t>(count), team);
}

// Takes the key, the sample's number, and each component's metrics and ν, to each component's
// `Waves`.
void waves(const Call& call, Team& team) {
  const auto words = call.operands.at(key).key();
  const std::uint32_t sample = *call.operands.at(first_sample).values<std::uint32_t>(1);
  const Buffer& metrics = call.operands.at(2);
  const std::int64_t n_components = metrics.shape.at(0);
  const WaveCounts counts =
      wave_counts(metrics.shape.at(3), metrics.shape[1], call.results.at(2).shape.at(1));
  team.for_each(n_components, [&](std::int64_t component, int /*member*/) {
    // The component's part of an array that has `size` values for each.
    const auto part = [&](const Buffer& array, std::int64_t size, auto type) {
      return array.values<decltype(type)>(n_components * size) + component * size;
    };
    const std::int64_t n_frequencies = counts.n_waves() * counts.ndim;
    const WaveLaw law{
        part(metrics, std::int64_t{counts.n_terms} * counts.ndim * counts.ndim, float{}),
        part(call.operands.at(3), counts.n_terms, float{})};
    const Waves drawn{part(call.results[0], n_frequencies, float{}),
                      part(call.results[1], n_frequencies, float{}),
                      part(call.results[2], counts.n_waves(), std::uint32_t{})};
    GUMFIELD_KERNEL(draw_waves)(words, sample, static_cast<int>(component), counts, law, drawn);
  });
}

}  // namespace

Entry gaussian_entry(std::string_view name) {
  if (name == "fourier") return fourier;
  if (name == "spectral") return spectral;
  if (name == "given_waves") return given_waves;
  if (name == "waves") return waves;
  return nullptr;
}

}  // namespace gumfield
