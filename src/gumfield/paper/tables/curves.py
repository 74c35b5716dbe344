"""``tables/similarity.csv`` and ``tables/phase.csv``: measured curves beside the exact ones."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from gumfield import theory
from gumfield.covariance import SquaredExponential
from gumfield.fitting import fit_matern
from gumfield.matern import correlation
from gumfield.paper import Settings, results
from gumfield.paper.tables import formats


def similarity(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    formats.write_csv(outputs[0], pd.concat(map(_similarity_rows, inputs)))


def phase(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    formats.write_csv(outputs[0], pd.concat(map(_phase_rows, inputs)))


def _summary(samples: np.ndarray) -> dict[str, np.ndarray]:
    """Over the fields, which run along the first axis."""
    low, high = np.quantile(samples, [0.1, 0.9], axis=0)
    error = samples.std(axis=0, ddof=1) / math.sqrt(len(samples))
    return {"mean": samples.mean(axis=0), "se": error, "q10": low, "q90": high}


def _similarity_rows(path: Path) -> pd.DataFrame:
    data = results.read(path)
    attributes, distance = data.attrs, data["distance"].to_numpy()
    exact = np.full(len(distance), math.nan)
    if "kappa" in attributes:
        rho = correlation(attributes["kappa"] * distance, attributes["nu"])
        exact = theory.similarity(rho, np.zeros(attributes["n_classes"]))
    return pd.DataFrame(
        {
            "sampler": attributes["sampler"],
            "K": attributes["n_classes"],
            **{
                name: attributes.get(name, math.nan)
                for name in ("beta", "kappa", "nu", "side", "n_fields")
            },
            "converged_share": float(data["converged"].mean()) if "converged" in data else math.nan,
            "distance": distance,
            **_summary(data["similarity"].to_numpy()),
            "exact": exact,
        }
    )


def _phase_rows(path: Path) -> pd.DataFrame:
    data = results.read(path)
    attributes = data.attrs
    rows = {
        "K": attributes["n_classes"],
        **{name: attributes[name] for name in ("nu", "side", "n_fields")},
    }
    summary = _summary(data["agreement"].to_numpy().T)
    if attributes["kind"] == "softness":
        return pd.DataFrame(
            {"varied": "c", **rows, "kappa": attributes["kappa"], "c": data["c"], **summary}
        )
    kappa, scores = data["kappa"].to_numpy(), np.zeros(attributes["n_classes"])
    exact = {
        "exact": theory.similarity(correlation(kappa * math.sqrt(2), attributes["nu"]), scores),
        "exact_on_torus": theory.similarity(data["torus_correlation"].to_numpy(), scores),
        "covariance_error": data["covariance_error"],
    }
    return pd.DataFrame({"varied": "kappa", **rows, "kappa": kappa, **summary, **exact})


def case_rows(table: pd.DataFrame, case: Settings) -> pd.DataFrame:
    """The similarity curves of one panel of Fig. 9."""
    same_beta = table["beta"].isna() | np.isclose(table["beta"], case["beta"])
    return table[(table["K"] == case["classes"]) & same_beta]


def with_fits(curve: pd.DataFrame) -> pd.DataFrame:
    """One Potts curve, and the nearest DGUM curves by least squares, for Fig. 12.

    The columns that end in ``_smooth``, and ``length``, are the squared exponential's. The
    others are the Matérn covariance's.
    """
    distance, observed = curve["distance"].to_numpy(), curve["mean"].to_numpy()
    scores = np.zeros(curve["K"].iloc[0])
    matern = fit_matern(distance[1:], observed[1:], scores)

    def misfit(log_length: np.ndarray) -> np.ndarray:
        smooth = SquaredExponential(math.exp(log_length[0]))
        return theory.similarity(smooth(distance), scores) - observed

    start = min(np.linspace(-2, 9, 23)[:, None], key=lambda log: np.sum(misfit(log) ** 2))
    best = optimize.least_squares(misfit, start, bounds=(-3, 10))
    fitted = theory.similarity(matern(distance), scores)
    return curve.drop(columns="exact").assign(
        kappa=matern.kappa,
        nu=matern.nu,
        fitted=fitted,
        residual=observed - fitted,
        length=math.exp(best.x[0]),
        fitted_smooth=observed + best.fun,
        residual_smooth=-best.fun,
    )
