"""What a segmentation of a file returns, as text and as values for JSON."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gumfield.tasks.reports import class_table, model_parameters, number_list, paragraphs

if TYPE_CHECKING:
    from gumfield.posterior.segmentation import Segmentation

# More than this would not fit a terminal. The dictionary has all.
_MOST_BANDS_SHOWN = 4


@dataclass(frozen=True)
class Segmented:
    """The files that a segmentation wrote, and what is in them. Printing it gives a summary.

    Attributes:
        files: The paths that were written.
        seed: The seed that gives this result again.
        kind: What the source was read as: ``"image"``, ``"probabilities"`` or ``"labels"``.
        classes: The code in the files of each of the result's classes.
        names: The name of each, or ``None``.
        proportions: The share of each among the sites with data.
        result: The ``Segmentation``, whose classes are numbered from 0. If its probabilities are
            so many that they are float16, they may be NaN in the holes.

    Example:
        >>> done = gf.maps.segment_to_file("tidy.tif", "examples/data/speckled.tif", fast=True)
        >>> done.kind, done.as_dict()["classes"]
        ('labels', [1, 2, 3, 4, 5])
    """

    files: list[Path]
    seed: int
    kind: str
    classes: list[int]
    names: list[str | None]
    proportions: list[float]
    result: "Segmentation" = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Give the report as plain values, which the command prints as JSON.

        Returns:
            The attributes but ``result``, and from that ``means``, ``spreads``, ``appearance``, the
            name of the ``prior`` and its parameters, ``weight``, ``expected_error``,
            ``held_out_error``, ``monte_carlo_error``, ``trusted`` and ``warnings``.
        """
        result = self.result
        means, spreads = (result.means, result.spreads) if self.kind == "image" else (None, None)
        return {
            **{name: value for name, value in vars(self).items() if name != "result"},
            "files": list(map(str, self.files)),
            "means": None if means is None else means.tolist(),
            "spreads": None if spreads is None else spreads.tolist(),
            "appearance": result.appearance and asdict(result.appearance),
            **segmentation_parameters(result),
            "held_out_error": result.diagnostics.held_out_error,
            "monte_carlo_error": result.diagnostics.monte_carlo_error,
            "warnings": list(result.diagnostics.warnings),
        }

    def __str__(self) -> str:
        result = self.result
        n_bands = 0 if result.means is None else result.means.shape[1]
        source = {"probabilities": "class probabilities", "labels": "a map of labels"}.get(
            self.kind, "a grey image" if n_bands == 1 else f"{n_bands} bands"
        )
        heading = [
            f"{' x '.join(map(str, result.labels.shape))} sites, from {source}",
            *([f"classes         {result.appearance}"] if result.appearance else []),
            f"prior           {self._prior()}",
            f"expected error  {result.expected_error:.1%} ({self._caveat()})",
        ]
        columns = {"mean (spread)": self._gaussians(), "name": self.names}
        return paragraphs(heading, class_table(self.classes, self.proportions, ".1%", **columns))

    def _prior(self) -> str:
        parameters = segmentation_parameters(self.result)
        parts = [parameters["prior"]]
        for name in ("kappa", "nu", "angle", "c", "beta", "neighbors"):
            if np.any(parameters.get(name, 0)):
                parts.append(f"{name} {number_list(parameters[name], 3)}")
        if parameters.get("specks", 0) >= 0.001:
            parts.append(f"specks {parameters['specks']:.1%}")
        weight = self.result.weight
        return ", ".join(parts) + f"; data weighted by {weight:.3g}" * (weight != 1)

    def _caveat(self) -> str:
        diagnostics = self.result.diagnostics
        if diagnostics.held_out_error is not None:
            caveat = f"{diagnostics.held_out_error:.1%} on the true labels"
        elif self.kind == "probabilities":
            caveat = "unchecked: without true labels it is often far too low"
        else:
            caveat = "by the model, and not checked on true labels"
        return caveat if diagnostics.trusted else f"{caveat}; not to be trusted, see the warning"

    def _gaussians(self) -> list[str | None]:
        """Each class's mean and spread in the first few bands."""
        if self.kind != "image" or self.result.means is None or self.result.spreads is None:
            return []
        texts: list[str | None] = []
        for means, spreads in zip(self.result.means, self.result.spreads, strict=True):
            bands = [f"{mean:.4g} ({sd:.3g})" for mean, sd in zip(means, spreads, strict=True)]
            more = ["…"] if len(bands) > _MOST_BANDS_SHOWN else []
            texts.append("  ".join(bands[:_MOST_BANDS_SHOWN] + more))
        return texts


def segmentation_parameters(result: "Segmentation") -> dict[str, Any]:
    """The prior that was used, and how far the result can be trusted, as flat values."""
    prior = model_parameters(result.prior)
    covariance = getattr(result.prior, "covariance", None)
    if (angle := getattr(covariance, "angle", None)) is not None:  # Also of one that is no Matérn.
        prior["angle"] = angle
    shown = ("kappa", "nu", "angle", "c", "specks", "beta", "neighbors")
    return {
        "prior": type(result.prior).__name__,
        **{name: np.asarray(prior[name]).tolist() for name in shown if name in prior},
        "weight": float(result.weight),
        "expected_error": result.expected_error,
        "trusted": result.diagnostics.trusted,
    }
