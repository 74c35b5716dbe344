"""What the tasks return. ``str`` gives a report as text, and ``as_dict`` as values for JSON.

The models are imported late, so that describing a map does not load JAX.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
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
    """The files that hold samples, and how to draw their maps again.

    Attributes:
        files: The files that were written.
        seed: The seed of the maps.
        method: The sampler that drew them.
    """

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
    """A map's class proportions, run lengths, contacts and similarity by distance.

    Attributes:
        classes: The map's codes, in ascending order.
        names: The name of each class, or ``None`` where the map gives none.
        colours: The same for the colours.
        n_maps: How many maps were pooled.
        proportions: The share of each class.
        distances: Where the similarity was measured, in sites.
        similarity: The share of the pairs at each distance that have one class, or ``None`` where
            the map has no pair.
        run_lengths: Each class's mean run along each axis, as ``stats.run_lengths`` gives it.
        contacts: The share of the borders between each two classes, as ``stats.contacts`` gives it.
        shape: The map's sides.
        nodata_sites: How many of its sites have no data.
    """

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
    """The model that was fitted to a map, and its statistics beside the map's.

    Attributes:
        classes: The map's codes, in ascending order.
        names: The name of each class, or ``None`` where the map gives none.
        colours: The same for the colours.
        n_maps: How many maps were pooled.
        proportions: The share of each class.
        distances: Where the similarity was measured, in sites.
        similarity: The share of the pairs at each distance that have one class, or ``None`` where
            the map has no pair.
        run_lengths: Each class's mean run along each axis, as ``stats.run_lengths`` gives it.
        contacts: The share of the borders between each two classes, as ``stats.contacts`` gives it.
        kappa: That of a DGUM, for each axis if it is stretched. ``None`` for a plurigaussian.
        nu: Its smoothness, or ``None`` likewise.
        error: The root mean square of the gap between ``similarity`` and ``fitted_similarity``.
        fitted_similarity: The model's, at the same distances.
        model: ``"dgum"`` or ``"plurigaussian"``.
        rule: The latter's rule, in the map's codes.
        covariances: For each latent field, the terms of its covariance, as in a model file.
        distance_axes: For a stretched model, the array axis along which each distance lies.
        fitted_run_lengths: The model's, on average, within the map's mask.
        fitted_contacts: The same for the contacts.
        run_length_error: The geometric mean factor by which the model's runs are off.
        contact_error: The share of its borders that lies between the wrong classes.
    """

    kappa: float | list[float] | None
    nu: float | None
    error: float
    fitted_similarity: list[float]
    model: str
    rule: Nested | None
    covariances: FieldTerms
    distance_axes: list[int] | None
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
class TableFitSummary:
    """The model that was fitted to a table of points, and its similarity beside theirs.

    Attributes:
        data: What was read, in a line.
        model: ``"dgum"`` or ``"plurigaussian"``.
        rule: The latter's rule, in codes.
        classes: The code of each class.
        names: The name of each, or ``None`` where there is none.
        proportions: The share of each.
        kappa: Of a DGUM's scale with the most variance. ``None`` for a plurigaussian.
        nu: Its smoothness, or ``None`` likewise.
        covariances: For each latent field, the terms of its covariance, as in a model file.
        nugget: The noise at the data, as a share of the latent variance.
        covariates: The names of those that move the class shares.
        axes: The model's axes, in order.
        unit: What its lengths are measured in.
        distances: Where the points and the model are compared. For a stretched model, each pair
            counts at the distance along the first axis that is as correlated.
        similarity: The share of the pairs at each distance that have one class.
        fitted_similarity: The model's, with its nugget and without the covariates.
        error: The root mean square of the gap between those two.
    """

    data: str
    model: str
    rule: Nested | None
    classes: list[int]
    names: list[str | None]
    proportions: list[float]
    kappa: float | list[float] | None
    nu: float | None
    covariances: FieldTerms
    nugget: float
    covariates: list[str]
    axes: tuple[str, ...]
    unit: str
    distances: list[float]
    similarity: list[float]
    fitted_similarity: list[float]
    error: float

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        return asdict(self)

    def __str__(self) -> str:
        heading = [
            self.data,
            f"{'Plurigaussian model' if self.rule else 'DGUM'} with {len(self.classes)} classes",
            *_model_lines(self.rule, self.covariances, self.axes, self.unit),
            *_data_lines(self.nugget, self.covariates),
        ]
        curves = {"similarity": self.similarity, "fitted": self.fitted_similarity}
        return paragraphs(
            heading,
            class_table(self.classes, self.proportions, name=self.names),
            _table("distance", [f"{distance:.4g}" for distance in self.distances], curves),
        )


@dataclass(frozen=True)
class Scores:
    """How well held-out data were predicted: means over them, each with its standard error.

    Attributes:
        accuracy: The share of the data whose most likely class is the true one.
        accuracy_se: Its standard error.
        brier: The sum over the classes of (probability − outcome)², from 0, the best, to 2.
        brier_se: Its standard error.
    """

    accuracy: float
    accuracy_se: float
    brier: float
    brier_se: float


@dataclass(frozen=True)
class Validation:
    """The cross-validated scores of a fill's model, and of two simple rivals.

    Attributes:
        held_out: What a fold is made of, in words.
        n_folds: The number of folds.
        n_data: The number of data that were held out.
        n_groups: The points, wells or patches that the standard errors take as independent.
        model: The scores of the model, which is fitted again in each fold.
        nearest_neighbour: Those of the class of the nearest datum.
        class_shares: Those of the training data's shares, the same everywhere.
        model_minus_nearest: The difference from the first rival, datum by datum.
        model_minus_shares: The difference from the second.
    """

    held_out: str
    n_folds: int
    n_data: int
    n_groups: int
    model: Scores
    nearest_neighbour: Scores
    class_shares: Scores
    model_minus_nearest: Scores
    model_minus_shares: Scores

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
            row("model minus shares", self.model_minus_shares, "+"),
            f"+- is a standard error, from {self.n_groups:,} independent parts{rough}.",
        ]
        return "\n".join(lines)


@dataclass(frozen=True)
class Filled:
    """The files that a fill wrote, and the model that it used.

    Attributes:
        files: The files that were written.
        seed: The seed of the maps.
        data: What was read, in a line.
        model: The model. If it has several scales, ``as_dict`` gives the κ of the one with the most
            variance, and all of them under ``covariance``.
        fitted: Whether the model was fitted to the data.
        nugget: The noise at the data, as a share of the latent variance.
        axes: The model's axes, in order.
        unit: What its lengths are measured in.
        classes: The code of each of the model's labels.
        names: The name of each, or ``None`` where there is none.
        validation: The scores of the cross-validation, if one was asked for.
        covariates: The names of those that move the class shares.
    """

    files: list[Path]
    seed: int
    data: str
    model: DGUM | Plurigaussian
    fitted: bool
    nugget: float
    axes: tuple[str, ...]
    unit: str
    classes: list[int]
    names: list[str | None]
    validation: Validation | None
    covariates: list[str] = field(default_factory=list)

    def as_dict(self) -> dict[str, Any]:
        """Plain values, for JSON."""
        proportions = np.asarray(self.model.proportions).tolist()
        return {
            **vars(self),
            "files": list(map(str, self.files)),
            "nugget": float(self.nugget),
            "model": fill_parameters(self.model) | {"proportions": proportions},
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
            *_data_lines(self.nugget, self.covariates),
        ]
        return paragraphs(
            heading,
            class_table(self.classes, self.model.proportions, name=self.names),
            [str(self.validation)] if self.validation else [],
        )


def model_parameters(model: DGUM | Plurigaussian | Potts) -> dict[str, Any]:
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


def fill_parameters(model: DGUM | Plurigaussian) -> dict[str, Any]:
    """As ``model_parameters``, with the keys of a single scale also if a DGUM has several."""
    return {**main_term(model), **model_parameters(model)}


def main_term(model: DGUM | Plurigaussian) -> dict[str, Any]:
    """The parameters of a DGUM's Matérn term with the most variance, and the σ of all terms."""
    if hasattr(model, "rule") or not hasattr(model.covariance, "kappa"):
        return {}
    return {name: getattr(model.covariance, name) for name in ("kappa", "nu", "sigma", "angle")}


def field_terms(model: DGUM | Plurigaussian) -> FieldTerms:
    from gumfield.io.model_file import covariances_of, terms_of

    return [terms_of(covariance) for covariance in covariances_of(model)]


def _model_lines(
    rule: Nested | None, fields: FieldTerms, axes: Sequence[str] = (), unit: str = ""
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


def _data_lines(nugget: float, covariates: Sequence[str]) -> list[str]:
    lines = [f"nugget {nugget:.3g}"] if nugget else []
    return lines + [f"shares follow {', '.join(map(printable, covariates))}"] * bool(covariates)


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
