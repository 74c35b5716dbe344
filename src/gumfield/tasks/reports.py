"""A map's statistics and its fit, as numbers and as tables."""

import itertools
from dataclasses import asdict, dataclass
from typing import Any

from gumfield.messages import printable

_CONTACTS_SHOWN = 10

Table = list[list[float | None]]


@dataclass(frozen=True)
class Summary:
    """Class shares, run lengths, contacts and a similarity curve. ``str`` gives them as tables."""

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
    run_lengths: Table
    contacts: Table

    def as_dict(self) -> dict[str, Any]:
        """Plain values, as ``--json`` prints them."""
        return asdict(self)

    def _shares(self) -> list[str]:
        legend = {"colour": self.colours, "name": self.names}
        shown = [[title, *column] for title, column in legend.items() if any(column)]
        shares, lines = ["share", *(f"{share:.6f}" for share in self.proportions)], []
        for code, share, *texts in zip(["class", *self.classes], shares, *shown, strict=True):
            described = "".join(f"  {printable(text or ''):7}" for text in texts)
            lines.append(f"{code:>8}  {share:>10}{described}".rstrip())
        return lines

    def _runs(self, fitted: Table | None = None) -> list[str]:
        columns: dict[str, list[Any]] = {}
        for axis in range(len(self.run_lengths[0])):
            columns[f"axis {axis}"] = [row[axis] for row in self.run_lengths]
            if fitted:
                columns[f"fitted {axis}"] = [row[axis] for row in fitted]
        return ["mean run length, in sites", *_columns("class", self.classes, columns, ".2f")]

    def _contacts(self, fitted: Table | None = None) -> list[str]:
        tables = {"map": self.contacts, **({"fitted": fitted} if fitted else {})}
        pairs = list(itertools.combinations(range(len(self.classes)), 2))
        never = sum(self.contacts[j][k] == 0 for j, k in pairs)
        heading = f"share of the borders; {never} of {len(pairs)} pairs of classes never touch"
        pairs.sort(key=lambda p: -max(table[p[0]][p[1]] or 0 for table in tables.values()))
        shown = pairs[:_CONTACTS_SHOWN]
        columns = {title: [table[j][k] for j, k in shown] for title, table in tables.items()}
        titles = [f"{self.classes[j]} | {self.classes[k]}" for j, k in shown]
        rest = [f"and {len(pairs) - len(shown)} rarer pairs; --json has all"] * (pairs != shown)
        return [heading, *_columns("between", titles, columns), *rest]

    def _curves(self, **curves: list[Any]) -> list[str]:
        return _columns("distance", [f"{each:.4g}" for each in self.distances], curves)


@dataclass(frozen=True)
class MapSummary(Summary):
    shape: tuple[int, ...]
    nodata_sites: int

    def __str__(self) -> str:
        pooled = self.n_maps > 1
        sides = f"{self.n_maps} maps of " * pooled + " x ".join(map(str, self.shape[pooled:]))
        heading = [f"{sides} sites, {self.nodata_sites} without data"]
        curves = self._curves(similarity=self.similarity)
        return _joined(heading, self._shares(), self._runs(), self._contacts(), curves)


@dataclass(frozen=True)
class FitSummary(Summary):
    #: Of a DGUM. A stretched one has a κ per axis.
    kappa: float | list[float] | None
    nu: float | None
    error: float
    fitted_similarity: list[float]
    model: str
    #: In the map's codes.
    rule: Any
    #: For each field its terms, as in a model file.
    covariances: list[list[dict[str, Any]]]
    #: For a stretched model, the array axis along which each distance lies.
    distance_axes: list[int] | None
    #: The model's, on average, within the map's mask.
    fitted_run_lengths: Table
    fitted_contacts: Table
    run_length_error: float | None
    contact_error: float | None

    def __str__(self) -> str:
        pooled = f", fitted to {self.n_maps} maps" * (self.n_maps > 1)
        kind = "Plurigaussian model" if self.rule else "DGUM"
        heading = [f"{kind} with {len(self.classes)} classes{pooled}", *self._parameters()]
        heading.append(f"error  {self.error:.4f} (root mean square, in similarity)")
        if self.run_length_error is not None and self.contact_error is not None:
            heading.append(
                f"Run lengths are off by a factor of {self.run_length_error:.2f}, and "
                f"{self.contact_error:.0%} of the borders lie between the wrong classes."
            )
        along = {"axis": list(map(str, self.distance_axes))} if self.distance_axes else {}
        curves = self._curves(**along, similarity=self.similarity, fitted=self.fitted_similarity)
        runs, contacts = self._runs(self.fitted_run_lengths), self._contacts(self.fitted_contacts)
        return _joined(heading, self._shares(), runs, contacts, curves)

    def _parameters(self) -> list[str]:
        if not self.rule:
            angle = [f"angle  {_numbers(self.covariances[0][0]['angle'])}"]
            turned = isinstance(self.kappa, list) and len(self.kappa) > 1
            return [f"kappa  {_numbers(self.kappa)}", f"nu     {self.nu:.4g}", *angle * turned]
        return [f"rule   {self.rule}", *field_lines(self.covariances)]


def field_lines(covariances: list[list[dict[str, Any]]]) -> list[str]:
    """A line for each term of each field."""
    lines = []
    for number, terms in enumerate(covariances, 1):
        for index, term in enumerate(terms):
            kind, *values = term.items()
            described = "  ".join(f"{name} {_numbers(value, 3)}" for name, value in values)
            lines.append(f"{'+' if index else f'field {number}':>8} {kind[1]}  {described}")
    return lines


def _numbers(values: Any, digits: int = 4) -> str:
    listed = values if isinstance(values, list | tuple) else [values]
    return ",".join(f"{value:.{digits}g}" for value in listed)


def _columns(
    title: str, rows: list[Any], columns: dict[str, list[Any]], style: str = ".4f"
) -> list[str]:
    def cell(value: Any) -> str:
        return (
            "no pairs" if value is None else value if isinstance(value, str) else f"{value:{style}}"
        )

    width = max(8, *(len(str(row)) for row in rows))
    table = [(title, *columns), *zip(rows, *columns.values(), strict=True)]
    return [f"{row:>{width}}" + "".join(f"{cell(v):>12}" for v in values) for row, *values in table]


def _joined(*blocks: list[str]) -> str:
    return "\n\n".join("\n".join(block) for block in blocks)
