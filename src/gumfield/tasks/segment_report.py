"""What a segmentation of a file gave: as numbers, as text and as a picture."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import gumfield as gf
from gumfield.io.image import Image
from gumfield.io.raster import MapSpec
from gumfield.messages import printable

if TYPE_CHECKING:
    from gumfield.posterior.segmentation.result import Segmentation

_MOST_BANDS_SHOWN = 4
_SITES_FOR_COMPONENT = 100_000


@dataclass(frozen=True)
class Segmented:
    """The files that were written, and what is in them. ``str`` gives a table."""

    files: list[Path]
    seed: int
    #: What the input was read as: ``"image"`` or ``"probabilities"``.
    kind: str
    #: The code in the files of each of the result's classes.
    classes: list[int]
    names: list[str | None]
    #: Among the sites with data.
    proportions: list[float]
    result: "Segmentation" = field(repr=False)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, as ``--json`` prints them."""
        result, found = self.result, self.result.diagnostics
        learned = {"means": result.means, "spreads": result.spreads}
        return {
            "files": list(map(str, self.files)),
            **{n: getattr(self, n) for n in ("seed", "kind", "classes", "names", "proportions")},
            **{name: None if each is None else each.tolist() for name, each in learned.items()},
            **parameters(result),
            "held_out_error": found.held_out_error,
            "warnings": list(found.warnings),
        }

    def __str__(self) -> str:
        result = self.result
        bands = 0 if result.means is None else result.means.shape[1]
        source = {0: "class probabilities", 1: "a grey image"}.get(bands, f"{bands} bands")
        weighted = f"; data weighted by {result.weight:.3g}" * (result.weight != 1)
        lines = [
            f"{' x '.join(map(str, result.labels.shape))} sites, from {source}",
            f"prior           {_prior_text(parameters(result))}{weighted}",
            f"expected error  {result.expected_error:.1%}{self._caveat()}",
            "",
        ]
        lines.append("   class   share" + "  mean (spread)" * bool(bands))
        looks = [self._looks(index) for index in range(len(self.classes))]
        for code, share, look, name in zip(
            self.classes, self.proportions, looks, self.names, strict=True
        ):
            cells = [f"{code:8}{share:8.1%}", look.ljust(max(map(len, looks))), name or ""]
            lines.append(printable("  ".join(filter(None, cells))).rstrip())
        return "\n".join(lines)

    def _caveat(self) -> str:
        found = self.result.diagnostics
        doubt = "" if found.trusted else "; not to be trusted, see the warning"
        if found.held_out_error is not None:
            return f" ({found.held_out_error:.1%} on the true labels{doubt})"
        if self.kind == "probabilities":
            return f" (unchecked: without true labels it is often far too low{doubt})"
        return f" (if each class has independent Gaussian noise{doubt})"

    def _looks(self, index: int) -> str:
        means, spreads = self.result.means, self.result.spreads
        if means is None or spreads is None:
            return ""
        pairs = [f"{m:.4g} ({s:.3g})" for m, s in zip(means[index], spreads[index], strict=True)]
        return "  ".join(pairs[:_MOST_BANDS_SHOWN] + ["…"] * (len(pairs) > _MOST_BANDS_SHOWN))


def parameters(result: "Segmentation") -> dict[str, Any]:
    """The prior that was used, and how far the result can be trusted."""
    prior: Any = result.prior
    if isinstance(prior, gf.Potts):
        own = {"prior": "Potts", "beta": float(prior.beta), "neighbors": prior.neighbors}
    else:
        own = {"prior": type(prior).__name__}
        for name in ("kappa", "nu", "angle"):
            if (value := getattr(prior.covariance, name, None)) is not None:
                own[name] = np.asarray(value, float).tolist()
        own |= {"c": prior.c, "specks": prior.specks} if isinstance(prior, gf.GUM) else {}
    trust = {"expected_error": result.expected_error, "trusted": result.diagnostics.trusted}
    return {**own, "weight": float(result.weight), **trust}


def _prior_text(about: dict[str, Any]) -> str:
    shown = (n for n in ("kappa", "nu", "angle", "c", "beta", "neighbors") if np.any(about.get(n)))
    numbers = [f"{name} {','.join(f'{v:.3g}' for v in np.ravel(about[name]))}" for name in shown]
    specks = about.get("specks", 0)
    return ", ".join([about["prior"], *numbers, *[f"specks {specks:.1%}"] * (specks >= 0.001)])


def draw(
    path: Path,
    layout: MapSpec,
    image: Image,
    stack_codes: list[int] | None,
    labels: np.ma.MaskedArray,
    probabilities: np.ndarray,
) -> None:
    """The input, the labels and their uncertainty. ``stack_codes`` is ``None`` for an image."""
    from gumfield.plots import maps

    first: maps.Panel
    if stack_codes is None and image.coloured and len(image.values) == 3:
        darkest, brightest = np.percentile(image.values.compressed(), [0, 99.9])
        stretched = (image.values.astype(np.float32) - darkest) / (brightest - darkest or 1)
        first = maps.Colours("image", stretched.clip(0, 1))
    elif stack_codes is None:
        title, shades = _shades(image.values)
        darkest, brightest = np.percentile(shades.compressed(), [0.5, 99.5])
        first = maps.Shades(title, shades, (darkest, brightest))
    else:
        likeliest = np.array(stack_codes)[image.values.argmax(axis=0)]
        first = maps.Classes(
            "likeliest class in the input", np.ma.array(likeliest, mask=labels.mask)
        )
    entropy = maps.certainty_panels(layout, probabilities, image.holes)[0]
    maps.draw_panels(path, layout, [first, maps.Classes("labels", labels), entropy])


def _shades(bands: np.ma.MaskedArray) -> tuple[str, np.ma.MaskedArray]:
    """Of several bands, the mixture that varies most."""
    if len(bands) == 1:
        return "image", bands[0].astype(np.float32)
    hidden = np.ma.getmaskarray(bands).any(axis=0)
    pixels = bands.data[:, ~hidden]
    some = pixels[:, :: pixels.shape[1] // _SITES_FOR_COMPONENT + 1]
    axis = np.linalg.eigh(np.cov(some)).eigenvectors[:, -1]
    weights = (axis * np.copysign(1, axis.sum()) / abs(axis).sum()).astype(np.float32)
    mixed = np.tensordot(weights, bands.filled(0), 1)
    return "image, first principal component", np.ma.masked_array(mixed, hidden)
