"""Claims, figures and the page, from made-up tables whose right answers are known."""

from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from gumfield.paper import report
from gumfield.paper.claims import cost as cost_claims
from gumfield.paper.claims import laws, verdict
from gumfield.paper.figures import cost as cost_figures
from gumfield.paper.figures import ratios as ratio_figures
from gumfield.paper.figures import style
from gumfield.paper.tables import balance, cost, curves, formats, ratios
from made_up import costs, lone_costs, turns
from project import FIXTURES, ROOT

HOSTILE = '=1+1 <script>alert("x")</script> $\\frac & 50% | é_'


def verdicts(claims):
    return {claim.name: claim.row()["verdict"] for claim in claims}


def with_verdict(claims, wanted):
    return {name for name, decided in verdicts(claims).items() if decided == wanted}


def test_cost_verdicts_follow_the_data():
    assert set(verdicts(cost_claims.claims(*costs())).values()) == {"reproduced"}
    assert with_verdict(cost_claims.claims(*costs(gibbs=35.5)), "differs") == {"energy_ratio"}
    slow = with_verdict(cost_claims.claims(*costs(gibbs=0.5, power=2)), "reproduced")
    assert slow == {"energy_growth", "gpu_energy"}


@pytest.mark.parametrize(
    ("ratio", "expected"),
    [(32.9, "differs"), (33.1, "undecided"), (36.9, "undecided"), (37.1, "reproduced")],
)
def test_a_claim_within_two_errors_of_its_limit_is_undecided(ratio, expected):
    table, time_ratios = costs(devices=["cpu"])
    time_ratios.loc[3, ["ratio", "ratio_se"]] = ratio, 1
    assert verdicts(cost_claims.claims(table, time_ratios))["time_ratio_cpu"] == expected


def test_a_clear_miss_decides_a_claim_though_the_worst_value_is_unsure():
    assert verdict.all_within([0.5, 0.7], [0.2, 0.01], low=0.75) == "differs"
    assert verdict.all_within(0.64, 0.07, 0.75, 1.25) == "undecided"


def test_cells_that_are_too_close_to_call_count_for_neither_sampler():
    table, time_ratios = costs(devices=["cpu"])
    table["paired_time_se_s"] = table["paired_time_s"]
    assert verdicts(cost_claims.claims(table, time_ratios))["fastest_cpu"] == "undecided"


@pytest.mark.parametrize("n_disturbed", [0, 1, 2])
def test_disturbed_timings_are_told_and_decide_nothing_once_the_errors_miss_them(n_disturbed):
    lone = lone_costs(devices=["cpu"], source="estimated")
    taken = turns(lone)
    taken.loc[(taken["side"] == 512) & (taken["process"] == 3), "attempts"] = 2
    chosen = (taken["side"] == 512) & (taken["process"] < n_disturbed)
    taken.loc[chosen, ["disturbance", "attempts"]] = 0.4, 3
    table = cost.with_turns(lone, taken)
    assert cost.repeated_jobs(table) == [
        f"Other work disturbed {n_disturbed + 1} paired timing jobs, which measured again."
    ]
    told = f"every attempt of {n_disturbed} paired timing jobs"
    assert [told in text for text in cost.mixture_warnings(table)] == [True] * bool(n_disturbed)
    decided = set(verdicts(cost_claims.claims(table, ratios.of_time(table, taken))).values())
    assert decided == {"undecided" if n_disturbed == 2 else "reproduced", "not measured here"}


def test_estimates_and_absent_devices_decide_nothing():
    claims = cost_claims.claims(*costs(source="estimated", devices=["cpu"]))
    assert with_verdict(claims, "not measured here") == {
        "time_ratio",
        "energy_ratio",
        "fastest_gpu",
        "energy_growth",
        "gpu_energy",
    }


def test_a_ratio_never_mixes_sources():
    table, time_ratios = costs()
    np.testing.assert_allclose(ratios.best_in_energy(table, time_ratios)["ratio"], 40)
    table.loc[table["sampler"] == "gibbs", "energy_source"] = "estimated"
    assert ratios.best_in_energy(table, time_ratios).empty
    estimated = ratios.best_in_energy(*costs(source="estimated", devices=["cpu"]))
    np.testing.assert_allclose(estimated["ratio"], 80)  # Gibbs keeps two cores busy.


def test_the_claims_on_time_go_by_the_paired_jobs():
    table, time_ratios = costs(devices=["cpu"])
    table["time_median_s"] = 1.0
    assert with_verdict(cost_claims.claims(table, time_ratios), "differs") == set()
    halved = cost_claims.claims(table, time_ratios.assign(ratio=20))
    assert with_verdict(halved, "differs") == {"time_ratio_cpu"}


@pytest.mark.parametrize("faithful", [True, False])
def test_law_verdicts_follow_the_data(faithful):
    off, samplers = 0 if faithful else 0.3, ["fourier", "gibbs"]
    common = {"K": 2, "se": 0.001}
    table1 = pd.DataFrame(
        {"sampler": samplers, "K": 2, "n_fields": 50, "bias": 0.01 + off, "bias_se": 0.01}
    ).assign(std=[0.1 + off, 0.1], std_se=0.01)
    similarity = pd.DataFrame(
        {"sampler": samplers, "beta": [np.nan, 1], "exact": [0.5, np.nan], "mean": [0.5 + off, 0.5]}
    ).assign(distance=49, kappa=0.1, **common)
    phase = pd.DataFrame(
        {
            "varied": ["c", "c", "c", "kappa", "kappa"],
            "c": [0.1, 0.5, 4, np.nan, np.nan],
            "kappa": [0.2, 0.2, 0.2, 0.01, 10],
            "mean": [0.9 - off, 0.89, 0.6, 0.95 - off, 0.5 + off],
        }
    ).assign(**common)
    found = verdicts(laws.claims(table1, similarity, phase, [{"classes": 2, "beta": 1}]))
    assert found.pop("markov") == "differs"
    assert set(found.values()) == {"reproduced" if faithful else "differs"}


def test_the_markov_counterexample():
    assert laws.next_sign_probability(0.9, 1) == pytest.approx(0.88355, abs=5e-6)
    assert laws.next_sign_probability(0.9, -1) == pytest.approx(0.69469, abs=5e-6)


def drawn(step, table, time_ratios, tmp_path, monkeypatch):
    figures, save = [], style.save
    monkeypatch.setattr(style, "save", lambda f, *rest: (figures.append(f), save(f, *rest)))
    formats.write_csv(tmp_path / "cost.csv", table)
    formats.write_csv(tmp_path / "ratios.csv", time_ratios)
    step(
        {},
        [tmp_path / "cost.csv", tmp_path / "ratios.csv"],
        [tmp_path / "figure.png", tmp_path / "figure.csv"],
    )
    return figures[0]


FIGURES = [
    cost_figures.time,
    cost_figures.energy,
    ratio_figures.improvement,
    cost_figures.other_classes,
]


@pytest.mark.parametrize("step", FIGURES)
def test_figures_show_both_devices_and_warn_of_mixed_machines(step, tmp_path, monkeypatch):
    table, time_ratios = costs()
    table.loc[(table["device"] == "gpu") & (table["side"] == 512), "hardware"] = HOSTILE
    figure = drawn(step, table, time_ratios, tmp_path, monkeypatch)
    legend = [text.get_text() for text in figure.legends[0].texts]
    assert sum("(CPU)" in text for text in legend) == sum("(GPU)" in text for text in legend) == 3
    assert figure.legends[0].get_window_extent().width <= figure.bbox.width
    note = " ".join(figure.texts[-1].get_text().split())
    assert "test cpu" in note and "the GPU curves mix machines" in note
    assert "the CPU curves mix" not in note


def test_the_factors_figure_shows_what_the_papers_ratio_would_need(tmp_path, monkeypatch):
    figure = drawn(ratio_figures.factors, *costs(), tmp_path, monkeypatch)
    np.testing.assert_allclose(figure.axes[1].lines[-1].get_ydata(), 35 / 25)
    assert "25 to 25 sweeps per latent component" in figure.texts[-1].get_text()


@pytest.mark.parametrize("step", [*FIGURES[1:3], ratio_figures.factors])
def test_figures_survive_one_job_without_energy(step, tmp_path, monkeypatch):
    table, time_ratios = costs(source="unavailable", devices=["gpu"])
    table = table.iloc[:1].assign(energy_j=np.nan)
    figure = drawn(step, table, time_ratios.iloc[:0], tmp_path, monkeypatch)
    texts = {text.get_text() for axes in figure.axes for text in axes.texts}
    assert texts & {"no energy results", "needs Gibbs and a DGUM sampler"}


def test_table_1_fits_the_text_width_of_an_article(tmp_path):
    """Matplotlib ships TeX's font. There are 330 pt after an indent, and 12 between columns."""
    font = FontProperties(fname=Path(mpl.get_data_path(), "fonts/ttf/cmr10.ttf"), size=10)
    balance.build({}, [FIXTURES / "statistics.nc"], [tmp_path / name for name in "abc"])
    lines = (tmp_path / "b").read_text().replace(r"$\pm$", "+").splitlines()
    rows = [line.removesuffix(r" \\").split(" & ") for line in lines if " & " in line]
    widths = [
        max(text_to_path.get_text_width_height_descent(cell, font, False)[0] for cell in column)
        for column in zip(*rows, strict=True)
    ]
    assert 250 < sum(widths) + 12 * (len(widths) - 1) < 330


def test_text_stays_text_in_tables(tmp_path):
    table = pd.DataFrame({"hardware": [HOSTILE, "'=quoted", "NA"], "value": [-1.5, 2, 3]})
    formats.write_csv(tmp_path / "t.csv", table)
    assert pd.read_csv(tmp_path / "t.csv")["hardware"][0] == f"'{HOSTILE}"
    pd.testing.assert_frame_equal(formats.read_csv(tmp_path / "t.csv"), table)
    assert r"\$\textbackslash{}frac \& 50\% \textbar{} é\_" in formats.latex(table)
    assert r"\<script\>" in formats.markdown(table) and r"50% \| é\_" in formats.markdown(table)


def page_of(tmp_path, settings, **columns):
    table, time_ratios = costs()
    tables = {
        "cost": table.assign(**columns),
        "claims": pd.DataFrame(claim.row() for claim in cost_claims.claims(table, time_ratios)),
        "ratios": time_ratios,
        "backends": ratios.by_backend({"jax": turns(lone_costs(devices=["cpu"]))}),
    }
    for name, content in tables.items():
        formats.write_csv(tmp_path / f"{name}.csv", content)
    table1 = [tmp_path / name for name in ("table1_class_balance.csv", "a", "b")]
    balance.build({}, [FIXTURES / "statistics.nc"], table1)
    inputs = [*tmp_path.glob("*.csv"), ROOT / "workflow/report/page.html.jinja"]
    report.build(settings, inputs, [tmp_path / "report.html"])
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_text_stays_text_in_the_page(tmp_path):
    page = page_of(tmp_path, {"output_dir": "</pre><script>"}, hardware=HOSTILE)
    assert "<script" not in page
    assert "=1+1 &lt;script&gt;" in page and "&lt;/pre&gt;" in page


@pytest.mark.parametrize(
    ("asked", "ran", "advised"),
    [("auto", "native (AVX2)", False), ("auto", "jax", True), ("jax", "jax", False)],
)
def test_the_page_names_the_back_end_and_how_to_get_the_core(tmp_path, asked, ran, advised):
    page = page_of(tmp_path, {"backend": asked}, backend=ran, paired_backend=ran)
    assert f"the back end <b>{ran}</b>" in page
    assert ("install GCC or Clang" in page) == advised


def test_fig12_recovers_a_squared_exponential_where_the_matern_fit_ends_at_its_bound():
    distance = np.arange(40)
    arcsine_law = 0.5 + np.arcsin(np.exp(-(distance**2) / (2 * 7.5**2))) / np.pi
    curve = pd.DataFrame({"K": 2, "distance": distance, "mean": arcsine_law, "exact": np.nan})
    fit = curves.with_fits(curve)
    assert fit.loc[0, ["length", "nu"]].tolist() == pytest.approx([7.5, 20], 1e-4)
    assert fit["residual_smooth"].abs().max() < 1e-6 < 1e-3 < fit["residual"].abs().max()
