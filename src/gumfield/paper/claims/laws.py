"""The claims on the fields' statistics."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from gumfield.paper import Settings
from gumfield.paper.claims import verdict
from gumfield.paper.claims.verdict import Claim, Finding
from gumfield.paper.tables.curves import case_rows

_FALSE_ALARM = 0.01
_CHAIN_CORRELATION = 0.9


def claims(
    balance: pd.DataFrame, similarity: pd.DataFrame, phase: pd.DataFrame, cases: list[Settings]
) -> Iterator[Claim]:
    yield Claim(
        "class_balance",
        "Every class has frequency 1/K",
        "bias ≤ 0.0137",
        "No bias in Table 1 is significant (t tests at 1% for the whole table)",
        _balance(balance),
    )
    yield Claim(
        "frequency_spread",
        "Class frequencies vary alike under DGUM and Gibbs",
        "similar",
        "For every K, the standard deviations are within a factor of 2",
        _spread(balance),
    )
    yield Claim(
        "similarity_limit",
        "The DGUM's similarity falls to 1/K",
        "tends to 1/K",
        "At the largest distance, which must be 4/κ or more, it is within 0.05 of 1/K for every K",
        _limit(similarity[similarity["exact"].notna()]),
    )
    yield Claim(
        "similar_to_potts",
        "DGUM and Potts have similar similarity curves",
        "similar",
        "In each panel of Fig. 9, Fourier and Gibbs are within 0.1 at every distance",
        _gap_to_potts(similarity, cases),
    )
    by_c, by_kappa = (phase[phase["varied"] == varied] for varied in ("c", "kappa"))
    yield Claim(
        "phase_c_noise",
        "A larger c makes the binary field noisier",
        "randomness grows with c",
        "For every κ, agreement falls by over 0.1 from the least c to the greatest",
        _fall(by_c, above=0.1),
    )
    yield Claim(
        "phase_c_plateau",
        "The binary field hardly changes below c = 0.5",
        "stationary for c < 0.5",
        "For every κ, agreement changes by under 0.05 for c up to 0.5",
        _fall(by_c[by_c["c"] <= 0.5], below=0.05),
    )
    yield Claim(
        "phase_kappa_independent",
        "A large κ gives independent sites",
        "agreement 1/K",
        "At the greatest κ, agreement is within 0.01 of 1/K for every K",
        _gap_to_uniform(by_kappa[by_kappa["kappa"] == by_kappa["kappa"].max()], 0.01),
    )
    yield Claim(
        "phase_kappa_patches",
        "κ < 0.1 gives patches",
        "patch-like",
        "There, over 75% of the sites equal their neighbour for every K",
        _patches(by_kappa[by_kappa["kappa"] < 0.1]),
    )
    yield Claim(
        "markov",
        "The DGUM of a Markov field is Markov",
        "Propositions 1 and 2",
        "For the sign of a Gaussian AR(1) chain, P(X₃ | X₂, X₁) does not depend on X₁",
        _markov(),
    )


def _balance(table: pd.DataFrame) -> Finding:
    scores = table["bias"] / table["bias_se"]
    worst = table.loc[scores.idxmax()]
    limit = stats.t.isf(_FALSE_ALARM / (2 * len(table)), worst["n_fields"] - 1)
    text = (
        f"most significant bias {worst['bias']:.4f} ± {worst['bias_se']:.4f} ({worst['sampler']}, "
        f"K = {worst['K']}): {scores.max():.1f} standard errors, against a limit of {limit:.1f}"
    )
    # This criterion is itself a test against the errors, so it needs no margin.
    decided = verdict.REPRODUCED if scores.max() <= limit else verdict.DIFFERS
    return Finding(text, decided, worst["bias"], worst["bias_se"])


def _spread(table: pd.DataFrame) -> Finding:
    gibbs = table[table["sampler"] == "gibbs"]
    pairs = table[table["sampler"] != "gibbs"].merge(gibbs, on="K", suffixes=("", "_gibbs"))
    ratio = pairs["std"] / pairs["std_gibbs"]
    errors = ratio * np.hypot(
        pairs["std_se"] / pairs["std"], pairs["std_se_gibbs"] / pairs["std_gibbs"]
    )
    index = np.log(ratio).abs().idxmax()
    worst, value, error = pairs.loc[index], ratio[index], errors[index]
    text = f"farthest ratio {value:.2f} ± {error:.2f} ({worst['sampler']}/Gibbs, K = {worst['K']})"
    return Finding(text, verdict.all_within(ratio, errors, 0.5, 2), value, error)


def _gap_to_uniform(rows: pd.DataFrame, limit: float) -> Finding:
    gaps = (rows["mean"] - 1 / rows["K"]).abs()
    worst = rows.loc[gaps.idxmax()]
    text = f"greatest gap {gaps.max():.4f} ± {worst['se']:.4f} (K = {worst['K']})"
    return Finding(text, verdict.all_within(gaps, rows["se"], high=limit), gaps.max(), worst["se"])


def _limit(dgum: pd.DataFrame) -> Finding:
    farthest = dgum[dgum["distance"] == dgum["distance"].max()]
    if (farthest["distance"] * farthest["kappa"] < 4).any():
        return Finding("the largest distance is under 4/κ")
    return _gap_to_uniform(farthest, 0.05)


def _gap_to_potts(table: pd.DataFrame, cases: list[Settings]) -> Finding:
    worst = []
    for case in cases:
        curves = case_rows(table, case).pivot(index="distance", columns="sampler")
        gaps = (curves["mean", "fourier"] - curves["mean", "gibbs"]).abs()
        error = np.hypot(curves["se", "fourier"], curves["se", "gibbs"])[gaps.idxmax()]
        worst.append(
            (gaps.max(), error, f"{gaps.max():.3f} ± {error:.3f} at K = {case['classes']}")
        )
    greatest, errors, texts = zip(*worst, strict=True)
    decided = verdict.all_within(greatest, errors, high=0.1)
    return Finding(f"greatest gap {'; '.join(texts)}", decided, *max(worst)[:2])


def _fall(rows: pd.DataFrame, above: float | None = None, below: float = math.inf) -> Finding:
    """The fall in agreement from the least c to the greatest, at the least favourable κ."""
    if rows["c"].nunique() < 2:
        return Finding("too few values of c")
    curves = rows.sort_values("c").groupby("kappa")
    falls = curves["mean"].first() - curves["mean"].last()
    kappa = falls.abs().idxmax() if above is None else falls.idxmin()
    # The two ends share their fields, so this error errs on the high side.
    errors = np.hypot(curves["se"].first(), curves["se"].last())
    decided = verdict.all_within(falls, errors, -below if above is None else above, below)
    fall, error = falls[kappa], errors[kappa]
    return Finding(f"fall of {fall:.3f} ± {error:.3f} (κ = {kappa:g})", decided, fall, error)


def _patches(rows: pd.DataFrame) -> Finding:
    worst = rows.loc[rows["mean"].idxmin()]
    text = (
        f"least agreement {worst['mean']:.3f} ± {worst['se']:.3f} "
        f"(K = {worst['K']}, κ = {worst['kappa']:.3f})"
    )
    decided = verdict.all_within(rows["mean"], rows["se"], low=0.75)
    return Finding(text, decided, worst["mean"], worst["se"])


def next_sign_probability(rho: float, first_sign: int) -> float:
    """P(X₃ = + | X₂ = +, X₁ = first_sign), from the orthant probabilities of the chain."""
    angles = first_sign * math.asin(rho) + math.asin(rho) + first_sign * math.asin(rho**2)
    return (1 / 8 + angles / (4 * math.pi)) / (1 / 4 + first_sign * math.asin(rho) / (2 * math.pi))


def _markov() -> Finding:
    same, other = (next_sign_probability(_CHAIN_CORRELATION, sign) for sign in (1, -1))
    text = (
        f"exactly, at ρ = {_CHAIN_CORRELATION}: P(+ | +, +) = {same:.5f} but "
        f"P(+ | +, −) = {other:.5f}"
    )
    decided = verdict.REPRODUCED if math.isclose(same, other) else verdict.DIFFERS
    return Finding(text, decided, same - other, 0.0)
