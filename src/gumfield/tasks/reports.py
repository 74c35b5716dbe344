"""What the tasks return. ``str`` gives a report as text, and ``as_dict`` as values for JSON.

The models are imported late, so that describing a map does not load JAX.
"""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gumfield.messages import printable

if TYPE_CHECKING:
    from gumfield.dgum import DGUM
    from gumfield.plurigaussian import Plurigaussian
    from gumfield.potts import Potts
    from gumfield.rule import Nested

#: Rows of numbers, with ``None`` where one is unknown.
Matrix = list[list[float | None]]
#: For each latent field, the terms of its covariance, as in a model file.
FieldTerms = list[list[dict[str, Any]]]

# More than this would not fit a terminal. The dictionaries have all.
_MOST_CONTACTS_SHOWN = 10
#: From fewer groups than this, a standard error is itself uncertain by about a quarter or more.
_FEW_GROUPS = 10


class Written(NamedTuple):
    """The files that hold samples, and how to draw their maps again."""

    files: list[Path]
    seed: int
    method: str

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        return {**self._asdict(), "files": list(map(str, self.files))}


@dataclass(frozen=True)
class Summary:
    """What the summaries of a map and of a fit share: the map's legend and statistics."""

    classes: list[int]
    #: ``None`` where the map gives none.
    names: list[str | None]
    colours: list[str | None]
    #: How many maps were pooled.
    n_maps: int
    proportions: list[float]
    distances: list[float]
    #: ``None`` where the map has no pair of sites.
    similarity: list[float | None]
    #: As ``stats.run_lengths`` and ``stats.contacts`` give them.
    run_lengths: Matrix
    contacts: Matrix

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        return asdict(self)

    def _classes(self) -> list[str]:
        return class_table(self.classes, self.proportions, colour=self.colours, name=self.names)

    def _runs(self, fitted: Matrix | None = None) -> list[str]:
        columns = {}
        for axis in range(len(self.run_lengths[0])):
            columns[f"axis {axis}"] = [row[axis] for row in self.run_lengths]
            if fitted:
                columns[f"fitted {axis}"] = [row[axis] for row in fitted]
        return ["mean run length, in sites", *_table("class", self.classes, columns, ".2f")]

    def _contacts(self, fitted: Matrix | None = None) -> list[str]:
        matrices = {"map": self.contacts, **({"fitted": fitted} if fitted else {})}
        pairs = list(itertools.combinations(range(len(self.classes)), 2))
        pairs.sort(key=lambda pair: -max(m[pair[0]][pair[1]] or 0 for m in matrices.values()))
        shown = pairs[:_MOST_CONTACTS_SHOWN]
        n_apart = sum(self.contacts[j][k] == 0 for j, k in pairs)
        lines = [f"share of the borders; {n_apart} of {len(pairs)} pairs of classes never touch"]
        lines += _table(
            "between",
            [f"{self.classes[j]} | {self.classes[k]}" for j, k in shown],
            {title: [matrix[j][k] for j, k in shown] for title, matrix in matrices.items()},
        )
        if shown != pairs:
            lines.append(f"and {len(pairs) - len(shown)} rarer pairs; the JSON has all")
        return lines

    def _curves(self, **columns: Sequence[float | str | None]) -> list[str]:
        return _table("distance", [f"{distance:.4g}" for distance in self.distances], columns)


@dataclass(frozen=True)
class MapSummary(Summary):
    """A map's class proportions, run lengths, contacts and similarity by distance."""

    shape: tuple[int, ...]
    nodata_sites: int

    def __str__(self) -> str:
        pooled = self.n_maps > 1
        sides = f"{self.n_maps} maps of " * pooled + " x ".join(map(str, self.shape[pooled:]))
        return paragraphs(
            [f"{sides} sites, {self.nodata_sites} without data"],
            self._classes(),
            self._runs(),
            self._contacts(),
            self._curves(similarity=self.similarity),
        )


@dataclass(frozen=True)
class FitSummary(Summary):
    """The model that was fitted to a map, and its statistics beside the map's."""

    #: Of a DGUM. A stretched one has a κ per axis.
    kappa: float | list[float] | None
    nu: float | None
    #: The root mean square of the gap between ``similarity`` and ``fitted_similarity``.
    error: float
    fitted_similarity: list[float]
    #: ``"dgum"`` or ``"plurigaussian"``.
    model: str
    #: In the map's codes.
    rule: "Nested | None"
    covariances: FieldTerms
    #: For a stretched model, the array axis along which each distance lies.
    distance_axes: list[int] | None
    #: The model's, on average, within the map's mask.
    fitted_run_lengths: Matrix
    fitted_contacts: Matrix
    run_length_error: float | None
    contact_error: float | None

    def __str__(self) -> str:
        kind = "Plurigaussian model" if self.rule else "DGUM"
        pooled = f", fitted to {self.n_maps} maps" * (self.n_maps > 1)
        heading = [
            f"{kind} with {len(self.classes)} classes{pooled}",
            *_model_lines(self.rule, self.covariances),
            f"error  {self.error:.4f} (root mean square, in similarity)",
        ]
        if self.run_length_error is not None and self.contact_error is not None:
            heading.append(
                f"Run lengths are off by a factor of {self.run_length_error:.2f}, and "
                f"{self.contact_error:.0%} of the borders lie between the wrong classes."
            )
        axes = {"axis": list(map(str, self.distance_axes))} if self.distance_axes else {}
        return paragraphs(
            heading,
            self._classes(),
            self._runs(self.fitted_run_lengths),
            self._contacts(self.fitted_contacts),
            self._curves(**axes, similarity=self.similarity, fitted=self.fitted_similarity),
        )


@dataclass(frozen=True)
class Scores:
    """How well held-out data were predicted: means over them, each with its standard error."""

    accuracy: float
    accuracy_se: float
    #: The sum over the classes of (probability − outcome)²: from 0, the best, to 2.
    brier: float
    brier_se: float


@dataclass(frozen=True)
class Validation:
    """The cross-validated scores of a fill's model, and of two simple rivals."""

    #: What a fold is made of, in words.
    held_out: str
    n_folds: int
    n_data: int
    #: The points, wells or patches that the standard errors take as independent.
    n_groups: int
    model: Scores
    nearest_neighbour: Scores
    #: The class shares of the training data, the same everywhere.
    class_shares: Scores
    model_minus_nearest: Scores

    def __str__(self) -> str:
        def row(title: str, scores: Scores, sign: str = "") -> str:
            return (
                f"{title:24}{scores.accuracy:{sign}7.3f} +- {scores.accuracy_se:.3f}"
                f"{scores.brier:{sign}9.3f} +- {scores.brier_se:.3f}"
            )

        rough = ", so it is rough" * (self.n_groups < _FEW_GROUPS)
        lines = [
            f"Cross-validation: {self.n_data:,} data in {self.n_folds} folds of {self.held_out}",
            f"{'':24}{'accuracy':>16}{'Brier score':>18}",
            row("model", self.model),
            row("nearest neighbour", self.nearest_neighbour),
            row("class shares", self.class_shares),
            row("model minus nearest", self.model_minus_nearest, "+"),
            f"+- is a standard error, from {self.n_groups:,} independent parts{rough}.",
        ]
        return "\n".join(lines)


@dataclass(frozen=True)
class Filled:
    """The files that a fill wrote, and the model that it used."""

    files: list[Path]
    seed: int
    #: What was read, in a line.
    data: str
    model: "DGUM | Plurigaussian"
    fitted: bool
    nugget: float
    #: The model's axes, in order, and what its lengths are measured in.
    axes: tuple[str, ...]
    unit: str
    #: The code and the name of each of the model's labels. ``None`` where there is no name.
    classes: list[int]
    names: list[str | None]
    validation: Validation | None

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        proportions = np.asarray(self.model.proportions).tolist()
        return {
            **vars(self),
            "files": list(map(str, self.files)),
            "model": model_parameters(self.model) | {"proportions": proportions},
            "validation": self.validation and asdict(self.validation),
        }

    def __str__(self) -> str:
        from gumfield.io.model_file import SavedModel

        origin = "fitted to the data" if self.fitted else "as given"
        rule = SavedModel(self.model, self.classes).rule
        heading = [
            self.data,
            f"{type(self.model).__name__} with {len(self.classes)} classes, {origin}",
            *_model_lines(rule, field_terms(self.model), self.axes, self.unit),
        ]
        if self.nugget:
            heading.append(f"nugget {self.nugget:g}")
        return paragraphs(
            heading,
            class_table(self.classes, self.model.proportions, name=self.names),
            [str(self.validation)] if self.validation else [],
        )


def model_parameters(model: "DGUM | Plurigaussian | Potts") -> dict[str, Any]:
    """A model as flat values, which serve as the attributes of a file and in JSON."""
    from gumfield.covariance import Matern
    from gumfield.plurigaussian import Plurigaussian
    from gumfield.potts import Potts

    parameters = {"model": type(model).__name__.lower(), "n_classes": model.n_classes}
    parameters |= asdict(model)
    if isinstance(model, Potts):
        return parameters
    del parameters["covariance"]
    if isinstance(model.covariance, Matern):
        parameters |= asdict(model.covariance)
    else:  # What is nested goes in as text.
        fields = [terms if len(terms) > 1 else terms[0] for terms in field_terms(model)]
        parameters["covariance"] = json.dumps(fields)
    if isinstance(model, Plurigaussian):
        parameters["rule"] = json.dumps(model.rule)
    if isinstance(model, Plurigaussian) or any(model.mean):
        parameters["proportions"] = np.round(model.proportions, 10).tolist()
    return parameters


def field_terms(model: "DGUM | Plurigaussian") -> FieldTerms:
    from gumfield.io.model_file import covariances_of, terms_of

    return [terms_of(covariance) for covariance in covariances_of(model)]


def _model_lines(
    rule: "Nested | None", fields: FieldTerms, axes: Sequence[str] = (), unit: str = ""
) -> list[str]:
    """A model as text: the parameters of a plain DGUM, or else a line for each term."""
    if not rule and len(fields) == len(fields[0]) == 1 and "kappa" in fields[0][0]:
        kappa, nu, angle = (fields[0][0][name] for name in ("kappa", "nu", "angle"))
        frame = f" per {unit}" + f", along {', '.join(axes)}" * (np.size(kappa) > 1) if unit else ""
        lines = [f"kappa  {number_list(kappa)}{frame}", f"nu     {number_list(nu)}"]
        return [*lines, f"angle  {number_list(angle)}"] if np.any(angle) else lines
    lines = [f"rule   {rule}"] if rule else []
    for number, terms in enumerate(fields, 1):
        for index, term in enumerate(terms):
            values = [f"{name} {number_list(term[name], 3)}" for name in term if name != "kind"]
            title = "+" if index else f"field {number}"
            lines.append(f"{title:>8} {term['kind']}  {'  '.join(values)}")
    if unit:
        lines.append(f"axes   {', '.join(axes)}; the unit of length is one {unit}")
    return lines


def class_table(
    codes: Sequence[int],
    proportions: Iterable[float],
    style: str = ".6f",
    /,
    **texts: Sequence[str | None],
) -> list[str]:
    """Each class's code and proportion, and then those columns of text that have any."""
    lines = _table("class", codes, {"share": list(proportions)}, style)
    for title, column in texts.items():
        if any(column):
            cells = [title, *(printable(text or "") for text in column)]
            width = max(map(len, cells))
            lines = [f"{line}  {cell:{width}}" for line, cell in zip(lines, cells, strict=True)]
    return [line.rstrip() for line in lines]


def _table(
    title: str,
    row_titles: Sequence[int | str],
    columns: Mapping[str, Sequence[float | str | None]],
    style: str = ".4f",
) -> list[str]:
    def cell(value: float | str | None) -> str:
        if value is None:
            return "no pairs"
        return value if isinstance(value, str) else f"{value:{style}}"

    width = max(8, *(len(str(row_title)) for row_title in row_titles))
    rows = [(title, *columns), *zip(row_titles, *columns.values(), strict=True)]
    return [f"{head:>{width}}" + "".join(f"{cell(v):>12}" for v in row) for head, *row in rows]


def number_list(values: ArrayLike, digits: int = 4) -> str:
    return ",".join(f"{value:.{digits}g}" for value in np.ravel(values))


def paragraphs(*blocks: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)
