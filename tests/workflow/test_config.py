import pytest
import yaml

from gumfield.paper import config, plan
from project import ROOT, merged

SCHEMA = ROOT / "workflow/schemas/config.schema.yaml"
DEFAULT = yaml.safe_load((ROOT / "config/config.yaml").read_text())


def load(text):
    return config.load(merged(DEFAULT, yaml.safe_load(text)), SCHEMA)


@pytest.mark.parametrize(
    ("written", "clean"),
    [
        ("covariance: {kappa: 1e-3}", "covariance: {kappa: 0.001}"),
        ("covariance: {kappa: ' 0.1', nu: 1}", "covariance: {kappa: 0.1, nu: 1.0}"),
        ("devices: [GPU, Cpu, cpu]", "devices: [cpu, gpu]"),
        ("devices: [Auto]", "devices: auto"),
        ("cost: {samplers: Fourier, sides: 64}", "cost: {samplers: [fourier], sides: [64]}"),
        ("cost: {sides: ['16', '8', 16.0]}", "cost: {sides: [8, 16]}"),
        ("cost: {n_bands: 1e3}", "cost: {n_bands: 1000}"),
        ("seed: '9007199254740993'", "seed: 9007199254740993"),
        ("cluster: {account: 1234, gpu_partition: }", "cluster: {account: '1234'}"),
    ],
)
def test_forms_that_mean_the_same(written, clean):
    assert repr(load(written)) == repr(load(clean))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost: {side: [8]}", r"cost\.side: unknown key\. Did you mean cost\.sides\?"),
        ("kappa: 0.2", r"Did you mean covariance\.kappa\?"),
        ("devices: [tpu]", "devices: 'tpu' is not one of auto, cpu, gpu"),
        ("devices: [auto, gpu]", "devices: give either"),
        ("cost: {samplers: [fft]}", r"cost\.samplers: 'fft' is not one of"),
        ("cost: {classes: [1]}", r"cost\.classes: 1 is less than the minimum of 2"),
        ("cost: {sides: [100000]}", r"cost\.sides: 100000 is greater than the maximum of 16384"),
        ("cost: {sides: [8.5]}", r"cost\.sides: needs a whole number"),
        ("cost: {sides: []}", r"cost\.sides: the list is empty"),
        ("cost: 3", "cost: needs the keys"),
        ("covariance:\n  kappa: 0,1", r"covariance\.kappa: '0,1' has a comma"),
        ("covariance: {kappa: 0,1}", "decimal comma"),
        ("covariance: {kappa: .nan}", r"covariance\.kappa: needs a number"),
        ("seed: yes", "seed: needs a whole number"),
        ("seed:", "seed: has no value"),
        ("statistics: {side: 20}", r"statistics\.max_distance: must be less"),
        ("statistics: {similarity_cases: {classes: 2}}", "beta: is missing"),
        ("cluster: {account: 'a; rm x'}", r"cluster\.account"),
    ],
)
def test_mistakes_name_the_key_and_the_cause(text, message):
    with pytest.raises(config.ConfigError, match=message):
        load(text)


def test_a_key_given_twice(tmp_path):
    path = tmp_path / "twice.yaml"
    path.write_text("cost:\n  sides: [8]\n  sides: [16]\n")
    with pytest.raises(config.ConfigError, match=r"cost\.sides: given twice .*line 3"):
        config.load(DEFAULT, SCHEMA, [path])


def test_every_key_is_documented():
    readme = (ROOT / "config/README.md").read_text()
    for name, value in DEFAULT.items():
        for key in [f"{name}.{child}" for child in value] if isinstance(value, dict) else [name]:
            assert f"`{key}`" in readme


def test_the_default_grid_is_the_papers_and_every_job_has_its_own_seed():
    jobs = plan.Plan(load("{devices: cpu, output_dir: nowhere}"))
    assert len(jobs.cost_files()) == 3 * 6 * 8
    cells = [(s, k, n) for s in ("fourier", "gibbs") for k in (2, 7) for n in (16, 2048)]
    seeds = {jobs.cost_job("cpu", {"sampler": s, "K": k, "side": n})["seed"] for s, k, n in cells}
    assert len(seeds) == len(cells)


@pytest.mark.parametrize("resource", [plan.memory_mb, plan.runtime_minutes])
def test_resources_follow_the_job_and_grow_on_a_retry(resource):
    def asked(sampler, n_classes, side, attempt=1):
        wildcards = {"sampler": sampler, "K": n_classes, "side": side}
        return resource(plan.Plan(load("devices: cpu")).cost_job("cpu", wildcards), attempt)

    assert asked("gibbs", 2, 64) < asked("gibbs", 2, 4096) < asked("gibbs", 7, 4096)
    assert asked("gibbs", 7, 4096) != asked("spectral", 7, 4096)
    assert asked("gibbs", 2, 64, attempt=2) == 2 * asked("gibbs", 2, 64)
