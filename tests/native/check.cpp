// Runs every kernel of the core without Python, for the sanitisers and for other processors.
//
//     check [save FILE | compare FILE]
//
// Each seeded case must give the same bits on any number of threads, and the same result on each
// instruction set. `save` and `compare` extend that to another build. The Python tests hold the
// results themselves to JAX's. All arrays have their exact sizes, so that an overrun shows.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <exception>
#include <fstream>
#include <functional>
#include <future>
#include <initializer_list>
#include <iostream>
#include <limits>
#include <memory>
#include <random>
#include <stdexcept>
#include <string>
#include <vector>

#include "conditioning/kernels.hpp"
#include "gaussian/fourier.hpp"
#include "gaussian/spectral.hpp"
#include "potts/gibbs.hpp"
#include "segmentation/sweeps.hpp"
#include "segmentation/trajectory.hpp"
#include "targets.hpp"
#include "threads.hpp"

namespace gumfield {
namespace {

using std::int64_t;
using Values = std::vector<float>;

struct Case {
  std::string name;
  std::function<Values(Team&)> run;
  // Between instruction sets: the error of a value, relative to the largest, that counts as
  // rounding, and the share of labels that rounding may move across a class border.
  float rounding = 0;
  float moved_share = 0;
};

// The standard fixes the words of this generator, but not its distributions.
class Random {
 public:
  explicit Random(std::uint32_t seed) : engine_(seed) {}

  std::uint32_t word() { return static_cast<std::uint32_t>(engine_()); }
  int between(int low, int high) { return low + static_cast<int>(word() % (high - low + 1)); }
  bool flag() { return word() % 2 == 1; }
  int one_of(std::initializer_list<int> choices) {
    return choices.begin()[word() % choices.size()];
  }

  std::vector<std::uint32_t> words(int64_t count) {
    std::vector<std::uint32_t> values(count);
    for (std::uint32_t& value : values) value = word();
    return values;
  }

  // Multiples of 2⁻¹⁶ in [0, 1), plus `offset`.
  Values floats(int64_t count, float offset = 0) {
    Values values(count);
    for (float& value : values) value = offset + static_cast<float>(word() >> 16) * 0x1p-16F;
    return values;
  }

 private:
  std::mt19937 engine_;
};

int64_t product(const Sides& sides) { return sides[0] * sides[1] * sides[2]; }

std::string text(const Sides& sides) {
  return std::to_string(sides[0]) + "x" + std::to_string(sides[1]) + "x" + std::to_string(sides[2]);
}

Case gibbs_case(Random& random) {
  GibbsJob job{};
  job.key = {random.word(), random.word()};
  const int longest = random.one_of({4, 12, 70, 280});
  job.lattice = {random.between(1, longest), random.between(1, longest), random.flag(),
                 random.one_of({4, 8})};
  job.n_classes = random.one_of({2, 3, 4, 5, 6, 7, 8, 9, 11, 255});
  job.weights[0] = 0x1p-8F;
  for (std::size_t count = 1; count < job.weights.size(); ++count) {
    job.weights[count] = job.weights[count - 1] * (job.lattice.neighbors == 4 ? 19.1F : 4.3F);
  }
  job.sequential = longest <= 12 && random.flag();
  job.use_rule = random.flag();
  job.max_sweeps = !job.use_rule ? random.between(0, 3) : longest <= 70 ? 25 : 11;
  job.n_samples = longest <= 12 ? random.one_of({1, 5, 17, 70}) : random.one_of({1, 1, 3});

  const auto run = [job](Team& team) {
    std::vector<std::uint8_t> labels(job.n_samples * job.lattice.height * job.lattice.width);
    std::vector<std::int32_t> n_sweeps(job.n_samples);
    const auto converged = std::make_unique<bool[]>(job.n_samples);
    GibbsJob filled = job;
    filled.labels = labels.data();
    filled.n_sweeps = n_sweeps.data();
    filled.converged = converged.get();
    GUMFIELD_KERNEL(run_gibbs)(filled, team);
    Values values(labels.begin(), labels.end());
    values.insert(values.end(), n_sweeps.begin(), n_sweeps.end());
    values.insert(values.end(), converged.get(), converged.get() + job.n_samples);
    return values;
  };
  return {"Gibbs on " + text({job.n_samples, job.lattice.height, job.lattice.width}), run};
}

// A window of one to three dimensions. That of a sum of waves lies in the middle of an even torus.
Window random_window(Random& random, int ndim, bool for_waves) {
  Window window{{1, 1, 1}, {1, 1, 1}, {0, 0, 0}};
  const int longest = random.flag() ? 20 : ndim == 1 ? 40000 : ndim == 2 ? 400 : 56;
  for (int axis = 3 - ndim; axis < 3; ++axis) {
    int side = for_waves ? 2 : random.one_of({1, 1, 1, 7, 13});
    for (const int wanted = random.between(1, longest); 2 * side <= wanted;) {
      side *= random.one_of({2, 2, 2, 3, 5});
    }
    window.torus[axis] = side;
    const int length = !for_waves && random.flag() ? side : random.between(1, side);
    window.shape[axis] = length;
    window.corner[axis] = for_waves ? side / 2 - length / 2 : 0;
  }
  return window;
}

GaussianJob random_job(Random& random, int ndim, bool for_waves) {
  GaussianJob job{};
  job.window = random_window(random, ndim, for_waves);
  job.key = {random.word(), random.word()};
  job.first_sample = random.between(0, 9);
  job.n_samples = product(job.window.torus) < 2000 ? random.one_of({1, 2, 37}) : 1;
  job.n_components = random.between(1, 3);
  job.kind = static_cast<OutputKind>(random.between(0, 2));
  job.n_cuts = job.kind == OutputKind::rule ? job.n_components : 0;
  const bool levels_vary = random.flag();
  for (int axis = 0; axis < 3; ++axis) {
    job.level_shape[axis] = levels_vary && random.flag() ? job.window.shape[axis] : 1;
  }
  return job;
}

using GaussianKernel = std::function<void(const GaussianJob&, Team&)>;

// Gives the job its levels, cuts and result.
Case gaussian_case(Random& random, const std::string& method, const GaussianJob& job,
                   const GaussianKernel& kernel) {
  const Values levels = random.floats(job.n_components * product(job.level_shape), -0.5F);
  std::vector<Cut> cuts(job.n_cuts);
  for (int cut = 0; cut < job.n_cuts; ++cut) cuts[cut] = {cut, random.between(0, cut), cut + 1};
  const bool has_labels = job.kind != OutputKind::fields;

  const auto run = [=](Team& team) {
    const int64_t n_sites = job.n_samples * product(job.window.shape);
    std::vector<std::uint8_t> labels(has_labels ? n_sites : 0);
    Values fields(has_labels ? 0 : n_sites * job.n_components);
    GaussianJob filled = job;
    filled.levels = levels.data();
    filled.cuts = cuts.data();
    filled.result = has_labels ? static_cast<void*>(labels.data()) : fields.data();
    kernel(filled, team);
    return has_labels ? Values(labels.begin(), labels.end()) : fields;
  };
  const std::string name =
      method + " on " + text(job.window.shape) + " of " + text(job.window.torus);
  return has_labels ? Case{name, run, 0, 1e-3F} : Case{name, run, 1e-4F, 0};
}

Case fourier_case(Random& random) {
  const int ndim = random.between(1, 3);
  const GaussianJob job = random_job(random, ndim, false);
  const Sides& torus = job.window.torus;
  const bool per_component = random.flag();
  const int64_t n_frequencies = torus[0] * torus[1] * (torus[2] / 2 + 1);
  const Values amplitudes = random.floats((per_component ? job.n_components : 1) * n_frequencies);
  return gaussian_case(random, "Fourier", job, [=](const GaussianJob& filled, Team& team) {
    GUMFIELD_KERNEL(sample_fourier)(filled, {amplitudes.data(), per_component}, team);
  });
}

Case waves_case(Random& random) {
  const int ndim = random.between(1, 3);
  const GaussianJob job = random_job(random, ndim, true);
  WaveSum sum{};
  sum.ndim = ndim;
  sum.n_terms = random.between(1, 2);
  sum.n_bands = random.one_of({1, 19, 300});
  sum.per_component = random.flag();
  sum.sharpness = 15;
  const int64_t n_laws = int64_t{sum.per_component ? job.n_components : 1} * sum.n_terms;
  const Values amplitudes = random.floats(n_laws, 1);
  const Values metrics = random.floats(n_laws * ndim * ndim);
  const Values nus = random.floats(n_laws, 0.5F * static_cast<float>(random.between(1, 4)));
  std::vector<Values> corrections(3);
  for (int axis = 3 - ndim; axis < 3; ++axis) {
    corrections[axis] = random.floats(job.window.shape[axis], 1);
  }
  const bool draws_waves = random.flag();
  const int64_t n_waves = sum.n_waves();
  const std::vector<std::uint32_t> steps = random.words(n_waves * job.n_components * ndim);
  const std::vector<std::uint32_t> phases = random.words(n_waves * job.n_components);

  const auto kernel = [=](const GaussianJob& filled, Team& team) {
    WaveSum filled_sum = sum;
    filled_sum.amplitudes = amplitudes.data();
    for (int axis = 0; axis < 3; ++axis) filled_sum.corrections[axis] = corrections[axis].data();
    if (draws_waves) {
      GUMFIELD_KERNEL(sample_spectral)(filled, filled_sum, {metrics.data(), nus.data()}, team);
    } else {
      GUMFIELD_KERNEL(sum_waves)(filled, filled_sum, steps.data(), phases.data(), team);
    }
  };
  return gaussian_case(random, draws_waves ? "Spectral" : "Given waves", job, kernel);
}

// A realisation's waves are the same to the last bit everywhere.
Case realization_case(Random& random) {
  const WaveCounts counts{random.between(1, 3), random.between(1, 2), random.between(1, 600)};
  const Values metrics = random.floats(counts.n_terms * counts.ndim * counts.ndim);
  const Values nus =
      random.floats(counts.n_terms, 0.1F * static_cast<float>(random.between(1, 40)));
  const std::array<std::uint32_t, 2> key{random.word(), random.word()};
  const auto run = [=](Team& /*team*/) {
    Values coarse(counts.n_waves() * counts.ndim);
    Values fine(coarse.size());
    std::vector<std::uint32_t> phases(counts.n_waves());
    GUMFIELD_KERNEL(draw_waves)(key, 2, 1, counts, {metrics.data(), nus.data()},
                                {coarse.data(), fine.data(), phases.data()});
    coarse.insert(coarse.end(), fine.begin(), fine.end());
    coarse.insert(coarse.end(), phases.begin(), phases.end());
    return coarse;
  };
  return {"A realisation's waves", run};
}

Case trajectory_case(Random& random) {
  TrajectoryJob job{};
  job.key = {random.word(), random.word()};
  job.shape = {random.between(1, 40), random.one_of({1, 1, 2, 5}), random.between(1, 20)};
  for (int axis = 0; axis < 3; ++axis) {
    job.torus[axis] = job.shape[axis] == 1 ? 1 : job.shape[axis] + random.between(0, 5);
  }
  job.n_classes = random.between(2, 6);
  job.per_component = random.flag();
  job.specks = 0.05F;
  job.step_size = 0.5F;
  job.curvature = 0.2F;
  job.n_steps = random.between(1, 3);
  job.exact = random.flag();
  const bool wants_all = random.flag();
  const int n_components = job.n_classes - 1;
  const int64_t n_frequencies = job.torus[0] * job.torus[1] * (job.torus[2] / 2 + 1);
  const Values position = random.floats(2 * n_components * n_frequencies, -0.5F);
  const Values spectra = random.floats((job.per_component ? n_components : 1) * n_frequencies, 1);
  const Values likelihood = random.floats(job.n_classes * product(job.shape), 0.01F);
  const Values basis = random.floats(job.n_classes * n_components, -0.5F);
  const Values offsets = random.floats(job.n_classes);
  const auto run = [=](Team& team) {
    Values result(position.size());
    Values probabilities(wants_all ? likelihood.size() : 0);
    Values moments(wants_all ? 2 * n_frequencies : 0);
    std::array<double, n_trajectory_sums> sums{};
    TrajectoryJob filled = job;
    filled.position = position.data();
    filled.spectra = spectra.data();
    filled.likelihood = likelihood.data();
    filled.basis = basis.data();
    filled.offsets = offsets.data();
    filled.new_position = result.data();
    filled.sums = sums.data();
    filled.probabilities = wants_all ? probabilities.data() : nullptr;
    filled.moments = wants_all ? moments.data() : nullptr;
    GUMFIELD_KERNEL(run_trajectory)(filled, team);
    // The moments and the sums grow with the torus, and would hide an error in the rest.
    const auto n_cells = static_cast<float>(product(job.torus));
    result.insert(result.end(), probabilities.begin(), probabilities.end());
    for (const float moment : moments) result.push_back(moment / n_cells);
    for (const double sum : sums) result.push_back(static_cast<float>(sum) / n_cells);
    return result;
  };
  return {"A trajectory of " + text(job.shape) + " on " + text(job.torus), run, 1e-4F, 0};
}

Case sweeps_case(Random& random) {
  SweepsJob job{};
  job.key = {random.word(), random.word()};
  job.height = random.between(1, 6);
  job.width = random.between(1, 40);
  job.n_classes = random.one_of({2, 3, 9, 255});
  job.neighbors = random.one_of({4, 8});
  job.factor = 2.1F;
  job.n_sweeps = random.between(0, 3);
  std::vector<std::uint8_t> labels(4 * job.height * job.width);
  for (std::uint8_t& label : labels) {
    label = random.between(0, 9) == 0 ? 255 : random.between(0, job.n_classes - 1);
  }
  const Values likelihood = random.floats(job.n_classes * labels.size(), 0.01F);
  const auto run = [=](Team& team) {
    std::vector<std::uint8_t> new_labels(labels.size());
    Values result(likelihood.size());
    Values surprise(labels.size());
    SweepsJob filled = job;
    filled.labels = labels.data();
    filled.likelihood = likelihood.data();
    filled.new_labels = new_labels.data();
    filled.probabilities = result.data();
    filled.surprise = surprise.data();
    GUMFIELD_KERNEL(run_sweeps)(filled, team);
    result.insert(result.end(), surprise.begin(), surprise.end());
    result.insert(result.end(), new_labels.begin(), new_labels.end());
    return result;
  };
  return {"Sweeps given data", run};
}

Case covariance_case(Random& random) {
  CovarianceJob job{};
  job.n_terms = random.between(1, 3);
  job.n_rows = random.between(0, 5);
  job.n_columns = random.between(0, 600);
  // The table ends at a squared distance of 1, which some pairs exceed.
  job.n_pieces = -CovarianceJob::lowest_octave << CovarianceJob::piece_bits;
  const auto doubles = [&](int64_t count) {
    const Values values = random.floats(count);
    return std::vector<double>(values.begin(), values.end());
  };
  const std::vector<double> rows = doubles(3 * job.n_terms * job.n_rows);
  const std::vector<double> columns = doubles(3 * job.n_terms * job.n_columns);
  const std::vector<double> tables = doubles(4 * job.n_terms * job.n_pieces);
  const auto run = [=](Team& /*team*/) {
    std::vector<double> matrix(job.n_rows * job.n_columns);
    CovarianceJob filled = job;
    filled.rows = rows.data();
    filled.columns = columns.data();
    filled.tables = tables.data();
    filled.matrix = matrix.data();
    GUMFIELD_KERNEL(fill_covariances)(filled);
    return Values(matrix.begin(), matrix.end());
  };
  return {"Covariances", run, 1e-6F};
}

Case truncated_hmc_case(Random& random) {
  const int64_t n_walls = random.between(2, 5);
  const int64_t n_sites = ChainJob::site_multiple * random.between(1, 3);
  const bool has_labels = n_walls > 2 || random.flag();
  const int64_t stride = n_sites + random.one_of({0, 64});
  Values covariance(stride * stride);
  std::vector<std::int32_t> labels(n_sites);
  for (int64_t site = 0; site < n_sites; ++site) {
    labels[site] = random.between(0, static_cast<int>(n_walls) - 1);
    covariance[site * stride + site] = 1;
    covariance[site * stride + (site ^ 1)] = 0.5F;
  }
  const Values offsets = random.floats(n_walls * n_sites, 0.1F);
  const Values velocities = random.floats(2 * n_walls * n_sites, -0.5F);
  // With the smaller one too few walls are watched, so that windows are taken back.
  const Values deviations(n_sites, random.flag() ? 0.4F : 0.001F);
  const auto run = [=](Team& team) {
    const Values start(offsets.size());
    const Values durations{1, 0.5F};
    Values ends(velocities.size());
    ChainJob job{};
    job.n_walls = n_walls;
    job.n_sites = n_sites;
    job.n_trajectories = 2;
    job.stride = stride;
    job.covariance = covariance.data();
    job.labels = has_labels ? labels.data() : nullptr;
    job.offsets = offsets.data();
    job.deviations = deviations.data();
    job.start = start.data();
    job.velocities = velocities.data();
    job.durations = durations.data();
    job.ends = ends.data();
    if (GUMFIELD_KERNEL(run_chain)(job, team)) throw std::runtime_error("impacts had no limit");
    job.most_impacts = 100000;
    if (!GUMFIELD_KERNEL(run_chain)(job, team)) throw std::runtime_error("too many impacts");
    return ends;
  };
  return {"Truncated HMC", run, 1e-3F, 0.02F};
}

Case class_counts_case(Random& random) {
  const int64_t n_draws = random.one_of({1, 5, 130});
  const int64_t n_fields = random.one_of({1, 2, 7});
  const int64_t n_sites = CountJob::site_multiple * random.between(1, 3);
  const Values means = random.floats(n_fields * n_draws * n_sites, -0.5F);
  const Values deviations = random.floats(n_fields * n_sites);
  const Values noise = random.floats(n_draws * n_fields * CountJob::points_per_draw, -0.5F);
  const Values levels = random.floats(n_fields * n_sites, -0.5F);
  std::vector<std::int32_t> cuts;
  for (std::int32_t field = 0; field < n_fields; ++field) {
    cuts.insert(cuts.end(), {field, field, field + 1});
  }
  const bool has_rule = random.flag();
  const auto run = [=](Team& /*team*/) {
    std::vector<std::int32_t> counts((n_fields + 1) * n_sites);
    GUMFIELD_KERNEL(count_classes)({n_draws, n_fields, n_fields + 1, n_sites, means.data(),
                                    deviations.data(), noise.data(), levels.data(),
                                    has_rule ? cuts.data() : nullptr, counts.data()});
    return Values(counts.begin(), counts.end());
  };
  return {"Class counts", run, 0, 0.02F};
}

std::vector<Case> all_cases() {
  std::vector<Case> cases;
  for (std::uint32_t seed = 0; seed < 100; ++seed) {
    for (const auto make :
         {gibbs_case, trajectory_case, sweeps_case, fourier_case, waves_case, realization_case}) {
      Random random(seed);
      cases.push_back(make(random));
      cases.back().name += ", seed " + std::to_string(seed);
    }
  }
  for (std::uint32_t seed = 0; seed < 12; ++seed) {
    for (const auto make : {covariance_case, truncated_hmc_case, class_counts_case}) {
      Random random(seed);
      cases.push_back(make(random));
      cases.back().name += ", seed " + std::to_string(seed);
    }
  }
  return cases;
}

Values run(const Case& test, int n_threads) {
  Team team(n_threads);
  return test.run(team);
}

void require(bool condition, const std::string& complaint) {
  if (!condition) throw std::runtime_error(complaint);
}

// Apart from rounding. A NaN agrees with nothing.
bool agree(const Case& test, const Values& actual, const Values& expected) {
  float largest = 1;
  for (const float value : expected) largest = std::max(largest, std::abs(value));
  float n_differing = 0;
  for (std::size_t index = 0; index < expected.size(); ++index) {
    if (!(std::abs(actual.at(index) - expected[index]) <= test.rounding * largest)) ++n_differing;
  }
  return n_differing <= std::ceil(test.moved_share * static_cast<float>(expected.size()));
}

// The case's result on the generic instruction set, after the others have been compared with it.
Values check_instruction_sets_and_threads(const Case& test) {
  Values generic;
  for (const Target target : supported_targets()) {
    use_target(target);
    const std::string name = test.name + ", " + name_of(target);
    const Values alone = run(test, 1);
    if (target == Target::generic) generic = alone;
    require(agree(test, alone, generic), name + ": it differs from the generic kernel");
    require(run(test, 3) == alone, name + ": three threads differ from one");
  }
  return generic;
}

// The callers contend for the one pool of threads.
void check_several_callers(const Case& test) {
  std::vector<std::future<Values>> callers(3);
  for (auto& caller : callers) caller = std::async(std::launch::async, run, test, 3);
  const Values expected = run(test, 1);
  for (auto& caller : callers) {
    require(caller.get() == expected, test.name + ": several callers differ from one");
  }
}

// The run would not end for years. The sanitisers see whether stopping it leaves anything behind.
void check_interrupt(int side, int64_t n_samples) {
  std::vector<std::uint8_t> labels(n_samples * side * side);
  GibbsJob job{};
  job.lattice = {side, side, true, 8};
  job.n_classes = 3;
  job.weights.fill(1);
  job.max_sweeps = std::numeric_limits<int>::max();
  job.n_samples = n_samples;
  job.labels = labels.data();
  try {
    Team team(3, [] { return true; });
    GUMFIELD_KERNEL(run_gibbs)(job, team);
  } catch (const Interrupted&) {
    return;
  }
  throw std::runtime_error("an interrupted run went on to its end");
}

void check(const std::vector<std::string>& arguments) {
  const bool saves = arguments.size() == 2 && arguments[0] == "save";
  const bool compares = arguments.size() == 2 && arguments[0] == "compare";
  require(arguments.empty() || saves || compares, "usage: check [save FILE | compare FILE]");
  std::fstream file;
  if (saves || compares) {
    file.exceptions(std::ios::failbit | std::ios::badbit);
    file.open(arguments[1], std::ios::binary | (saves ? std::ios::out : std::ios::in));
  }

  const std::vector<Case> cases = all_cases();
  for (const Case& test : cases) {
    const Values result = check_instruction_sets_and_threads(test);
    const auto n_bytes = static_cast<std::streamsize>(result.size() * sizeof(float));
    if (saves) file.write(reinterpret_cast<const char*>(result.data()), n_bytes);
    if (compares) {
      Values saved(result.size());
      file.read(reinterpret_cast<char*>(saved.data()), n_bytes);
      require(agree(test, result, saved), test.name + ": it differs from the saved result");
    }
  }
  for (std::size_t index = 0; index < cases.size(); index += 9) check_several_callers(cases[index]);
  check_interrupt(300, 1);
  check_interrupt(100, 6);
  check_interrupt(8, 200);

  std::cout << cases.size() << " cases agree on 1 and 3 threads, and on:";
  for (const Target target : supported_targets()) std::cout << ' ' << name_of(target);
  std::cout << (compares ? ", and with " + arguments[1] : "") << '\n';
}

}  // namespace
}  // namespace gumfield

int main(int argc, char** argv) {
  try {
    gumfield::check({argv + 1, argv + argc});
    return 0;
  } catch (const std::exception& error) {
    std::cerr << error.what() << '\n';
    return 1;
  }
}
