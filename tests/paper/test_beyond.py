"""The segmentation experiment: its parts against exact values, and what its quick form wrote."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from maxflow import fastmin
from PIL import Image
from scipy import stats
from sklearn import calibration, discriminant_analysis, metrics

from gumfield.paper import config, fingerprint, results
from gumfield.paper.beyond import (
    graph_cut,
    measures,
    names,
    pines,
    search,
    targets,
    tasks,
    thresholds,
    truths,
)
from gumfield.paper.beyond.measures import Estimate
from gumfield.paper.beyond.tasks import Setting
from helpers import assert_mean, seeded
from map_files import patches
from project import DEFAULT, FIXTURES, ROOT, SCHEMA, Project

QUICK = ROOT / "results/quick/beyond"
after_quick = pytest.mark.beyond


@pytest.mark.parametrize("name", names.SHAPES)
def test_a_real_shape_has_its_classes_in_patches(name):
    truth = truths.real_shape(name, 128)
    shares = np.bincount(truth.ravel()) / truth.size
    assert len(shares) == names.SHAPES[name] and shares.min() > 0.05
    assert np.mean(truth[1:] == truth[:-1]) > np.sum(shares**2) + 0.1


@pytest.mark.parametrize(("n_classes", "noise"), [(2, 0.45), (4, 0.1), (4, 0.45)])
def test_the_noise_level_is_the_error_without_a_prior(n_classes, noise):
    truth = np.minimum(np.arange(10_000) // 1500, n_classes - 1).reshape(100, 100)
    task = tasks.noisy(truth, n_classes, noise, 0)
    assert_mean((task.evidence.argmax(0) != truth).ravel(), noise)
    # Under the true noise, the true class has a log-likelihood of −χ²/2.
    assert_mean(np.take_along_axis(task.evidence, truth[None], 0).ravel(), -0.5)


def test_an_image_has_the_flaws_that_it_is_said_to_have():
    def image(truth, **flaws):
        return tasks.flawed(truth, names.Flaws("", **flaws), seeded(0)).evidence

    flat, step = np.zeros((128, 128), np.uint8), np.uint8(np.indices((128, 128))[1] >= 64)
    lit = image(flat, gain=0.2, spread=0) / image(flat, spread=0)
    assert (lit.min(), lit.max()) == pytest.approx((0.8, 1.2))
    # A blurred step rises as the normal law's distribution function.
    edge = image(step, blur=1.5, spread=0)[0] - image(flat, spread=0)[0]
    np.testing.assert_allclose(edge, stats.norm.cdf(np.arange(128), 63.5, 1.5), atol=0.01)
    # Noise under a Gaussian filter of width 1 has a correlation of exp(−1/4) between neighbours.
    noise = image(flat, grain=1) - image(flat, spread=0)
    assert noise.std() == pytest.approx(0.3, rel=1e-3)
    assert_mean(np.mean(np.diff(noise[::6]) ** 2, axis=1) / 2, 0.3**2 * (1 - np.exp(-1 / 4)))


@pytest.mark.parametrize("denoiser", ["Gaussian", "total variation"])
def test_the_thresholding_rivals_undo_shading_only_if_they_flatten(denoiser):
    truth = np.uint8(np.indices((72, 72)).sum(0) // 12 % 3)
    image = tasks.flawed(truth, names.Flaws("", gain=0.2, spread=0.05), seeded(0)).evidence
    plain, flattened = (Setting(denoiser + end, 0.1) for end in ("", ", flattened from its trend"))
    assert tasks.error(thresholds.otsu(image, 3, plain), truth) > 0.03
    assert tasks.error(thresholds.otsu(image, 3, flattened), truth) < 0.005
    for seeds in thresholds.WALKER_SEARCH.starts:
        walked = thresholds.random_walker(image, 3, flattened, Setting(seeds, 100))
        assert tasks.error(walked, truth) < 0.005


def test_scores_are_scikit_learns():
    random = np.random.default_rng(seeded(0))
    probabilities, truth = random.dirichlet([1, 1, 1], 500).T, random.integers(0, 3, 500)
    expected = metrics.brier_score_loss(truth, probabilities.T, scale_by_half=False)
    assert tasks.brier(probabilities, truth) == pytest.approx(expected)
    labels = probabilities.argmax(0)
    counts = tasks.reliability(labels, probabilities, truth)
    right, claimed = calibration.calibration_curve(labels == truth, probabilities.max(0), n_bins=10)
    expected = np.average(abs(right - claimed), weights=counts[0][counts[0] > 0])
    assert tasks.calibration_error(*counts[:, None]) == pytest.approx(expected)


def energies(maps, log_likelihood, setting):
    pairs = [(maps[:, 1:], maps[:, :-1]), (maps[..., 1:], maps[..., :-1])]
    if setting.variant == "8 neighbours":
        pairs += [(maps[:, 1:, 1:], maps[:, :-1, :-1]), (maps[:, 1:, :-1], maps[:, :-1, 1:])]
    data = np.take_along_axis(log_likelihood, maps.astype(int), 0).sum((1, 2))
    return setting.value * sum((a != b).sum((1, 2)) for a, b in pairs) - data


@pytest.mark.parametrize("variant", graph_cut.SEARCH.starts)
@pytest.mark.parametrize("n_classes", [2, 4])
def test_no_expansion_improves_on_the_graph_cut(variant, n_classes):
    moves = np.array(list(itertools.product([False, True], repeat=12))).reshape(-1, 3, 4)
    for seed in range(8):
        logs, setting = (
            np.random.default_rng(seeded(seed)).normal(size=(n_classes, 3, 4)),
            Setting(variant, 0.4),
        )
        labels = graph_cut.solve(logs, 0, setting).labels
        # With two classes the moves themselves are all the maps that there are.
        others = [moves] if n_classes == 2 else [np.where(moves, k, labels) for k in range(4)]
        least = energies(np.concatenate(others), logs, setting).min()
        assert energies(labels[None], logs, setting)[0] == pytest.approx(least)


def test_the_graph_cut_is_as_good_as_pymaxflows_own():
    logs, setting = (
        tasks.noisy(patches((64, 64)) - 1, 3, 0.3, 0).evidence,
        Setting("4 neighbours", 0.8),
    )
    costs = np.ascontiguousarray(-np.moveaxis(logs, 0, -1), np.float64)
    maps = [
        graph_cut.solve(logs, 0, setting).labels,
        fastmin.aexpansion_grid(costs, 0.8 * (1 - np.eye(3))),
    ]
    ours, theirs = energies(np.array(maps), logs, setting)
    assert ours <= 1.001 * theirs


@pytest.mark.parametrize("optimum", [0.07, 0.3, 1.0, 9.0])
def test_the_search_finds_the_best_value_beside_a_plateau(optimum):
    def error(setting):
        distance = np.log(setting.value / optimum)
        return min(distance, 0.5) ** 2 + (2 if setting.variant == "worse" else 1)

    found = search.best({"worse": 1, "better": 1}, error)
    assert found.inside and found.setting.variant == "better"
    assert abs(np.log2(found.setting.value / optimum)) <= 1 / 16


def test_the_search_finds_a_narrow_minimum_beside_a_wide_one():
    def error(setting):
        place = np.log2(setting.value)
        return 1 + min(0.1 * (place - 1) ** 2, 4 * (place + 0.625) ** 2 - 0.05)

    assert search.best({"": 1}, error).setting.value == 2**-0.625


def test_a_form_whose_best_lies_between_the_scanned_values_can_win():
    def error(setting):
        return 1.1 if setting.variant == "flat" else 1 + 4 * (np.log2(setting.value) - 0.25) ** 2

    assert search.best({"flat": 1, "steep": 1}, error).setting == ("steep", 2**0.25)


def test_a_best_value_at_the_end_of_the_grid_is_told():
    assert search.best({"": 1}, lambda each: 1 / each.value) == (("", 32), False)


def test_the_classifier_is_scikit_learns_and_sees_only_its_share():
    features, truth = pines.scene(1)
    training = pines.split(truth, 0.05, seeded(0))
    seen = training >= 0
    assert np.sum(truth >= 0) == 10_249 and seen.sum() == pytest.approx(512, abs=2)
    np.testing.assert_array_equal(training[seen], truth[seen])
    theirs = discriminant_analysis.QuadraticDiscriminantAnalysis().fit(features[seen], truth[seen])
    ours = np.exp(pines.classify(features, training))[:, truth >= 0]
    # The two may divide a covariance by n and by n − 1.
    assert abs(ours.T - theirs.predict_proba(features[truth >= 0])).mean() < 0.002


def test_the_error_of_a_geometric_mean_is_what_a_second_run_shows():
    random, run = np.random.default_rng(seeded(0)), object.__new__(measures.Experiment)
    run.tasks, run.n_replicates = list(itertools.product("abcd", [0.1, 0.3])), 3
    labels, estimates = xr.DataArray(np.zeros(10**4)), []
    for _ in range(300):
        # The levels of a truth share its maps, and so most of their luck.
        luck = {truth: random.normal(0, 0.05, 3) for truth in "abcd"}
        run.files = {
            (key, "gum"): {"error": pd.Series(0.1 * np.exp(luck[key[0]])), "labels": labels}
            for key in run.tasks
        }
        estimates.append(run.geometric_mean(measures.error, "gum"))
    values, errors, _ = np.transpose(estimates)
    assert_mean((values - values.mean()) ** 2 - errors**2, 0)


@pytest.mark.parametrize(
    ("found", "verdict"),
    [
        (Estimate(0.87, 0.01, 16), "met"),
        (Estimate(0.87, 0.01, 2), "too close to call"),
        (Estimate(0.93, 0.01, 16), "missed"),
        (Estimate(0.5, np.nan, 0), "not measured here"),
    ],
)
def test_a_verdict_heeds_its_error(found, verdict):
    assert targets.Target("error", "", 0.9, found).verdict == verdict


def test_truths_in_the_config():
    def truths(given):
        return config.load([DEFAULT, {"beyond": {"truths": given}}], SCHEMA)["beyond"]["truths"]

    assert truths(["Potts-K3-beta1", "coins", "COINS"]) == ["coins", "potts-k3-beta1"]
    for wrong in ("horse", "dgum-k3", "potts-k1-beta1", "dgum-k3-kappa0-nu1"):
        with pytest.raises(config.ConfigError, match=rf"beyond\.truths: '{wrong}' "):
            truths(wrong)
    with pytest.raises(config.ConfigError, match=r"beyond\.image_truths: .* 2 to 5 classes"):
        config.load([DEFAULT, {"beyond": {"image_truths": ["potts-k6-beta1"]}}], SCHEMA)


def test_only_the_sampled_methods_depend_on_the_library():
    def uses_library(module):
        used = fingerprint.modules(f"beyond.{module}:run")
        return any(name.startswith("posterior.segmentation") for name in used)

    modules = ("smoothing", "graph_cut", "thresholds", "truths", "sampled", "pines")
    assert list(filter(uses_library, modules)) == ["sampled", "pines"]


def test_a_setting_that_was_not_tried_on_every_replicate_has_no_say_in_the_brier_score():
    tried = [[0.3, 0.2], [0.1, np.nan]]
    data = xr.Dataset(
        {"brier": ("replicate", [0.4, 0.4]), "tried_brier": (("tried", "replicate"), tried)}
    )
    assert measures.brier(data, np.arange(2)) == pytest.approx(0.25)


def test_version_1_files_still_give_their_measures():
    folder = FIXTURES.parent / "beyond"
    run = measures.Experiment(folder / f"{name}.nc" for name in ("potts", "time", "memory"))
    ((_, method), data), *_ = run.files.items()
    given = tasks.load(folder / "truth.nc", data.attrs)
    wrong = data["labels"].to_numpy() != [task.truth for task in given]
    assert run.geometric_mean(measures.error, method).value == pytest.approx(wrong.mean())
    assert run.time("gum", "smoothing").value > 1


@pytest.mark.slow
def test_make_beyond_and_make_paper_share_no_job(tmp_path):
    project = Project(tmp_path)
    plan = project.run(project.make("beyond", "ARGS=--dry-run"))
    files = re.findall(r"output: results/(\S+\.nc)", plan)
    assert all(name.startswith("beyond/") for name in files)
    assert sum("/accuracy/" in name for name in files) == 8 * 3 * 6
    assert sum("/images/" in name for name in files) == 4 * 5 * 5
    assert "beyond" not in re.sub(r"\S*test_make_beyond\S*", "", project.pending()[1])


@after_quick
def test_the_quick_runs_table_holds_the_errors_of_its_labels():
    table = pd.read_csv(QUICK / "tasks.csv")
    assert len(table) == 2 * len(names.METHODS) and (table["time_s"] > 0).all()
    for row in table.itertuples():
        truth = results.read(QUICK / f"truths/{row.truth}.nc")["labels"]
        data = results.read(QUICK / f"accuracy/{row.truth}/noise{row.noise}/{row.method}.nc")
        wrong = (data["labels"] != truth).mean(["y", "x"]).to_numpy()
        assert (row.error, row.error_se) == pytest.approx((wrong.mean(), np.ptp(wrong) / 2))
        assert row.error < 0.75 * row.noise
        assert np.isnan(row.brier) if row.method == "graph_cut" else 0 < row.brier < 2 * row.error
        assert {"git_commit", "hardware", "seed"} <= set(data.attrs)
        assert ("tried" in data.dims) == ("best" in names.METHODS[row.method].title)
        if "tried" in data.dims:
            means = data["tried_error"].mean("replicate", skipna=False)
            assert row.inside_grid and row.error == pytest.approx(float(means.min()))


@after_quick
def test_so_does_its_table_of_flawed_images():
    table = pd.read_csv(QUICK / "images.csv")
    assert list(table["method"]) == list(names.IMAGE_METHODS) and (table["cpu_time_s"] > 0).all()
    for row in table.itertuples():
        truth = results.read(QUICK / f"truths/{row.truth}.nc")["labels"]
        data = results.read(QUICK / f"images/{row.truth}/{row.flaws}/{row.method}.nc")
        assert row.error == pytest.approx(float((data["labels"] != truth).mean()))
        assert ("tried" in data.dims) == ("best" in names.IMAGE_METHODS[row.method].title)


@after_quick
def test_the_quick_run_judges_every_target_and_draws():
    judged = pd.read_csv(QUICK / "targets.csv", index_col="id")
    assert len(judged) == 9 and (judged["value"] > 0).all()
    assert set(judged.index[judged["verdict"] == "not measured here"]) == {"memory", "pines"}
    errors = pd.read_csv(QUICK / "tasks.csv").pivot(index="truth", columns="method", values="error")
    ratios = errors["gum"] / errors["potts"]
    assert judged["value"]["error"] == pytest.approx(np.sqrt(ratios.prod()))
    assert judged["value"]["worst_error"] == pytest.approx(ratios.max())
    page = (QUICK / "report.md").read_text(encoding="utf-8")
    pictures = re.findall(r"\]\((.+?)\)", page)
    assert "chosen with the truth" in page and len(pictures) == 3
    assert all(np.asarray(Image.open(QUICK / name).convert("L")).std() > 20 for name in pictures)
