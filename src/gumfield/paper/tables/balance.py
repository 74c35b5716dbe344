"""Table 1: bias and standard deviation of the frequency of class 0."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gumfield import theory
from gumfield._support.atomic import write_text
from gumfield.covariance import Matern
from gumfield.paper import Settings, results
from gumfield.paper.tables import formats

# Reference values as printed in the paper, for K = 2 to 7.
PAPER_BIAS = {
    "fourier": (0.0076, 0.0055, 0.0131, 0.0095, 0.0043, 0.0041),
    "spectral": (0.0036, 0.0037, 0.0034, 0.0005, 0.0067, 0.0029),
    "gibbs": (0.0020, 0.0137, 0.0020, 0.0031, 0.0053, 0.0010),
}
PAPER_STD = {
    "fourier": (0.0650, 0.0497, 0.0533, 0.0375, 0.0454, 0.0490),
    "spectral": (0.0935, 0.0780, 0.0711, 0.0481, 0.0541, 0.0541),
    "gibbs": (0.0399, 0.0581, 0.0505, 0.0504, 0.0482, 0.0490),
}


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    table = pd.DataFrame(map(_row, inputs))
    csv, tex, markdown = outputs
    formats.write_csv(csv, table)
    # "bias, paper" stands beside "bias", so its last word is enough, and fits a page.
    narrow = readable(table).rename(columns=lambda name: name.rpartition(", ")[2])
    write_text(tex, f"% {caption(table)}\n{formats.latex(narrow)}")
    write_text(markdown, f"{caption(table)}\n\n{formats.markdown(readable(table))}")


def _row(path: Path) -> dict[str, Any]:
    data = results.read(path)
    attributes, frequency = data.attrs, data["frequency"].to_numpy()[:, 0]
    sampler, n_classes, n = attributes["sampler"], int(attributes["n_classes"]), len(frequency)
    std = frequency.std(ddof=1)
    # The error of a variance depends on the fourth moment; frequencies are not Gaussian.
    fourth = np.mean((frequency - frequency.mean()) ** 4)
    variance_se = math.sqrt((fourth - std**4 * (n - 3) / (n - 1)) / n)
    exact = math.nan
    if sampler != "gibbs":
        matern, shape = (
            Matern(attributes["kappa"], attributes["nu"]),
            (int(attributes["side"]),) * 2,
        )
        exact = theory.frequency_std(n_classes, matern, shape, bool(attributes["periodic"]))
    return {
        "sampler": sampler,
        "K": n_classes,
        "side": attributes["side"],
        "n_fields": n,
        "bias": abs(frequency.mean() - 1 / n_classes),
        "bias_se": std / math.sqrt(n),
        "paper_bias": dict(enumerate(PAPER_BIAS[sampler], 2)).get(n_classes, math.nan),
        "std": std,
        "std_se": variance_se / (2 * std) if std else math.nan,
        "exact_std": exact,
        "paper_std": dict(enumerate(PAPER_STD[sampler], 2)).get(n_classes, math.nan),
        "converged_share": float(data["converged"].mean()) if "converged" in data else math.nan,
    }


def caption(table: pd.DataFrame) -> str:
    first = table.iloc[0]
    capped = " Some Gibbs runs ended at the cap on sweeps." * bool(
        (table["converged_share"] < 1).any()
    )
    return (
        f"Table 1. Absolute bias and standard deviation of the frequency of class 0, with standard "
        f"errors, over {first['n_fields']} fields of side {first['side']}. The paper's values are "
        f"for 50 fields of side 150.{capped}"
    )


def readable(table: pd.DataFrame) -> pd.DataFrame:
    def number(column: str) -> pd.Series:
        return table[column].map(lambda value: "" if math.isnan(value) else f"{value:.4f}")

    return pd.DataFrame(
        {
            "sampler": table["sampler"].map(formats.SAMPLER_NAMES),
            "K": table["K"],
            "bias": number("bias") + " ± " + number("bias_se"),
            "bias, paper": number("paper_bias"),
            "std": number("std") + " ± " + number("std_se"),
            "std, exact": number("exact_std"),
            "std, paper": number("paper_std"),
        }
    )
