import pytest
import yaml

from gumfield.paper import config, plan
from gumfield.paper.running import resources
from project import DEFAULT, ROOT, SCHEMA, default_plan


def load(text):
    return config.load([DEFAULT, yaml.safe_load(text)], SCHEMA)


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


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *[
            ("# été\r\ncost:\r\n  sides: [8]\r\n", code)
            for code in ("utf-16", "utf-8-sig", "cp1252")
        ],
        ("cost:\n\N{NO-BREAK SPACE} sides:\N{NO-BREAK SPACE}[8]", "utf-8"),
        ('{\n\t"cost": {"sides": [8]}\n}', "utf-16-le"),
    ],
)
def test_a_file_as_editors_save_it(tmp_path, text, encoding):
    (tmp_path / "site.yaml").write_bytes(text.encode(encoding))
    assert config.read(tmp_path / "site.yaml") == {"cost": {"sides": [8]}}


def test_a_guessed_code_page_is_told_where_it_matters(tmp_path, capsys):
    for text, told in [("# été\nseed: 1", False), ("output_dir: été", True)]:
        (tmp_path / "site.yaml").write_bytes(text.encode("cp1252"))
        config.read(tmp_path / "site.yaml")
        assert ("As Windows-1252, it holds été." in capsys.readouterr().err) == told


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost:\n  sides: [8]\n  sides: [16]\n", r"cost\.sides: given twice .*line 3"),
        ("cases:\n- {beta: 1, beta: 2}", r"cases\.beta: given twice"),
        ("cost:\n\tsides: 8", r"site\.yaml, line 2: .*Use spaces"),
        ("seed = 1", "needs lines of the form key: value"),
        (None, r"site\.yaml: No such file"),
    ],
)
def test_a_faulty_file_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "site.yaml").write_text(text)
    with pytest.raises(config.ConfigError, match=message):
        config.read(tmp_path / "site.yaml")


def test_every_key_is_documented():
    readme = (ROOT / "config/README.md").read_text()
    for name, value in DEFAULT.items():
        for key in [f"{name}.{child}" for child in value] if isinstance(value, dict) else [name]:
            assert f"`{key}`" in readme


def test_the_default_grid_is_the_papers_and_every_job_has_its_own_seed():
    jobs = plan.JobPlan(load("{devices: cpu, output_dir: nowhere}"))
    assert len(jobs.cost_files()) == 3 * 6 * 8
    cells = [(s, k, n) for s in ("fourier", "gibbs") for k in (2, 7) for n in (16, 2048)]
    seeds = {jobs.cost_job("cpu", {"sampler": s, "K": k, "side": n})["seed"] for s, k, n in cells}
    assert len(seeds) == len(cells)


@pytest.mark.parametrize("resource", [resources.memory_mb, resources.runtime_minutes])
def test_resources_follow_the_job_and_grow_on_a_retry(resource):
    def asked(sampler, n_classes, side, attempt=1):
        wildcards = {"sampler": sampler, "K": n_classes, "side": side}
        return resource(default_plan().cost_job("cpu", wildcards), attempt)

    assert asked("gibbs", 2, 64) < asked("gibbs", 2, 4096) < asked("gibbs", 7, 4096)
    assert asked("gibbs", 7, 4096) != asked("spectral", 7, 4096)
    assert asked("gibbs", 2, 64, attempt=2) == 2 * asked("gibbs", 2, 64)

    together = default_plan().paired_job("cpu", {"side": 4096, "process": 0})
    assert resource(together, 1) > asked("fourier", 2, 4096)


def test_the_time_left_follows_the_work_left_and_the_pace_so_far():
    countdown = resources.Countdown({1: 10, 2: 100, 3: 5}, iter([0, 40, 400]).__next__)
    assert countdown.finish(1) == "About 7 min left."
    assert countdown.finish(2) == "Under a minute left."
    assert countdown.finish(3) is None
