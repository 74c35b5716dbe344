"""The claims on time and energy."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from gumfield.paper.claims import verdict
from gumfield.paper.claims.verdict import Claim, Finding
from gumfield.paper.tables import cost, paired
from gumfield.paper.tables.ratios import PAPER_RATIOS, best_in_energy, best_in_time

#: Below this side, the fixed cost of a call hides the growth.
LARGE_SIDE = 256
#: Halfway to the growth of n^0.5 and of n^1.5; n log n has a slope of 1.08 at these sizes.
LINEAR_SLOPES = (0.75, 1.25)
_NAMES = {"fourier": "Fourier", "spectral": "spectral"}
_NO_GPU = Finding("no GPU results")


def claims(costs: pd.DataFrame, ratios: pd.DataFrame) -> Iterator[Claim]:
    """Where other work disturbed the timings, no claim that rests on them is decided."""
    doubtful = cost.untrusted_sides(costs)
    for claim in _claims(costs, ratios):
        if doubtful and claim.finding.verdict != verdict.NOT_MEASURED:
            ours = f"{claim.finding.ours}; other work disturbed the timings at {doubtful}"
            claim = claim._replace(
                finding=claim.finding._replace(ours=ours, verdict=verdict.UNDECIDED)
            )
        yield claim


def _claims(costs: pd.DataFrame, ratios: pd.DataFrame) -> Iterator[Claim]:
    table, overall = cost.best_times(costs), best_in_time(ratios)
    cpu, gpu = (table[table["device"] == device] for device in ("cpu", "gpu"))
    measured = table[table["energy_source"] == "measured"]
    least = "the least ratio of best Gibbs to best DGUM, over all K and n, is at least"
    yield Claim(
        "time_ratio_cpu",
        "DGUM is at least 35× faster than Gibbs (CPU only)",
        "≥ 35×, with the best of CPU and GPU",
        f"On the CPU, {least} 35",
        _least_ratio(best_in_time(ratios[ratios["device"] == "cpu"]), PAPER_RATIOS["time"]),
    )
    yield Claim(
        "time_ratio",
        "DGUM is at least 35× faster than Gibbs (best device)",
        "≥ 35×",
        f"With GPU results, {least} 35",
        _least_ratio(overall, PAPER_RATIOS["time"]) if len(gpu) else _NO_GPU,
    )
    yield Claim(
        "energy_ratio",
        "DGUM takes at least 37× less energy than Gibbs",
        "≥ 37×",
        f"In measured energy, {least} 37",
        _energy_ratio(best_in_energy(table, ratios)),
    )
    yield Claim(
        "dgum_faster",
        "The best DGUM sampler is faster than Gibbs at every K and n",
        "by far",
        f"In time, {least} 1",
        _least_ratio(overall, 1),
    )
    for device, rows, sampler in [("CPU", cpu, "fourier"), ("GPU", gpu, "spectral")]:
        name = _NAMES[sampler]
        yield Claim(
            f"fastest_{device.lower()}",
            f"On a {device}, {name} sampling is the fastest",
            name,
            "It has the least time in more than half of the (K, n) cells",
            _fastest(rows, sampler) if len(rows) else Finding(f"no {device} results"),
        )
    linear = f"lies in {LINEAR_SLOPES[0]} to {LINEAR_SLOPES[1]}"
    for sampler, in_n in [("fourier", "n log n"), ("spectral", "n p")]:
        rows = cpu[(cpu["sampler"] == sampler) & (cpu["side"] >= LARGE_SIDE)]
        yield Claim(
            f"growth_n_{sampler}",
            f"The {_NAMES[sampler]} sampler's time grows about linearly in n",
            f"O({in_n})",
            f"The log-log slope on the CPU, at sides from {LARGE_SIDE}, {linear}",
            _slope(rows, rows["n_sites"], "K"),
        )
        yield Claim(
            f"growth_k_{sampler}",
            f"The {_NAMES[sampler]} sampler's time grows linearly in K − 1",
            "O(K − 1)",
            f"The log-log slope on the CPU, at sides from {LARGE_SIDE}, {linear}",
            _slope(rows, rows["K"] - 1, "side"),
        )
    yield Claim(
        "energy_growth",
        "Energy grows with n and with K",
        "grows with both",
        "For each sampler and device, the rank correlation of measured energy with n, and with "
        "K, is positive on average",
        _energy_growth(measured),
    )
    yield Claim(
        "gpu_energy",
        "The GPU takes less energy than the CPU",
        "for almost every n and K",
        "It does in at least 90% of the cells measured on both",
        _gpu_saves_energy(measured),
    )


def _caveat(rows: pd.DataFrame) -> str:
    lone = (rows["se_covers"] == paired.WITHIN).any()
    return "; the error cannot include the variation between processes" * bool(lone)


def _least_ratio(cells: pd.DataFrame, bound: float) -> Finding:
    if cells.empty:
        return Finding("no cell has both Gibbs and a DGUM sampler")
    worst = cells.loc[cells["ratio"].idxmin()]
    digits = 2 if worst["ratio_se"] < 0.1 else 1
    error = "" if math.isnan(worst["ratio_se"]) else f" ± {worst['ratio_se']:.{digits}f}"
    text = (
        f"least {worst['ratio']:.{digits}f}{error}× (K = {worst['K']}, {worst['side']}²); median "
        f"{cells['ratio'].median():.1f}×, greatest {cells['ratio'].max():.1f}×{_caveat(cells)}"
    )
    decided = verdict.all_within(cells["ratio"], cells["ratio_se"], low=bound)
    return Finding(text, decided, worst["ratio"], worst["ratio_se"])


def _energy_ratio(cells: pd.DataFrame) -> Finding:
    finding = _least_ratio(cells[cells["source"] == "measured"], PAPER_RATIOS["energy"])
    if finding.verdict != verdict.NOT_MEASURED:
        return finding._replace(ours=f"measured: {finding.ours}")
    estimate = _least_ratio(cells[cells["source"] == "estimated"], 0)
    return Finding(f"no measured ratio; estimated from CPU time: {estimate.ours}")


def _fastest(table: pd.DataFrame, sampler: str) -> Finding:
    """Cell by cell, against the quickest of the other samplers."""
    if not {"fourier", "spectral"} <= set(table["sampler"]):
        return Finding("needs both DGUM samplers")
    is_claimed = table["sampler"] == sampler
    rivals = table[~is_claimed].sort_values("time").drop_duplicates(["K", "side"])
    cells = table[is_claimed].merge(rivals, on=["K", "side"], suffixes=("", "_rival"))
    lead = cells["time_rival"] - cells["time"]
    error = np.hypot(cells["time_se"], cells["time_se_rival"])
    decided = verdict.enough_above(lead, error, 0, len(cells) // 2 + 1)
    return Finding(
        f"fastest in {(lead > 0).sum()} of {len(cells)} cells", decided, (lead > 0).mean()
    )


def _slope(rows: pd.DataFrame, size: pd.Series, within: str) -> Finding:
    """One slope for all groups, each with its own intercept."""
    logs = pd.DataFrame({"x": np.log(size), "y": np.log(rows["time"])})
    centred = logs - logs.groupby(rows[within]).transform("mean")
    freedom = len(rows) - rows[within].nunique() - 1
    if freedom < 1:
        return Finding(f"too few results at sides from {LARGE_SIDE}")
    fit = stats.linregress(centred["x"], centred["y"])
    # The same processes time every K of a side, so their errors do not average out over K.
    moves = centred["x"] / np.sum(centred["x"] ** 2) * rows["time_se"] / rows["time"]
    shared = np.linalg.norm(moves.groupby(rows["side"]).sum())
    # A few points may lie on a line by luck, and are no surer for it.
    independent = max(fit.stderr * math.sqrt((len(rows) - 2) / freedom), np.linalg.norm(moves))
    error = math.hypot(independent, shared)
    decided = verdict.all_within(fit.slope, error, *LINEAR_SLOPES)
    return Finding(f"slope {fit.slope:.2f} ± {error:.2f}{_caveat(rows)}", decided, fit.slope, error)


def _energy_growth(measured: pd.DataFrame) -> Finding:
    if measured.empty:
        return Finding("no measured energy")
    means = []
    for varied, fixed in [("side", "K"), ("K", "side")]:
        for _, rows in measured.groupby(["device", "sampler"]):
            curves = [curve for _, curve in rows.groupby(fixed) if len(curve) > 1]
            if not curves:
                return Finding("needs measured energy at two sides and two K")
            means.append(np.mean([c[varied].corr(c["energy_j"], "spearman") for c in curves]))
    decided = verdict.REPRODUCED if min(means) > 0 else verdict.DIFFERS
    return Finding(f"least mean rank correlation {min(means):.2f}", decided, min(means))


def _gpu_saves_energy(measured: pd.DataFrame) -> Finding:
    cpu, gpu = (measured[measured["device"] == device] for device in ("cpu", "gpu"))
    cells = cpu.merge(gpu, on=["sampler", "K", "side"], suffixes=("", "_gpu"))
    if cells.empty:
        return Finding("no cell has measured energy on both devices")
    saving = cells["energy_j"] - cells["energy_j_gpu"]
    error = np.hypot(cells["energy_se_j"], cells["energy_se_j_gpu"])
    decided = verdict.enough_above(saving, error, 0, -(-9 * len(cells) // 10))
    return Finding(f"in {(saving > 0).sum()} of {len(cells)} cells", decided, (saving > 0).mean())
