"""What a fill did."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gumfield.io.model_file import SavedModel, covariances_of, terms_of
from gumfield.messages import printable
from gumfield.tasks.fill.cross_validation import Validation
from gumfield.tasks.reports import field_lines
from gumfield.tasks.sample import parameters_of


@dataclass(frozen=True)
class Filled:
    """``str`` gives it as a table."""

    files: list[Path]
    seed: int
    #: What was read, in a line.
    data: str
    model: Any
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
        """Plain values, as ``--json`` prints them."""
        return {
            **vars(self),
            "files": list(map(str, self.files)),
            "model": parameters_of(self.model) | {"proportions": self._shares()},
            "validation": self.validation and asdict(self.validation),
        }

    def __str__(self) -> str:
        origin = "fitted to the data" if self.fitted else "as given"
        lines = [
            self.data,
            f"{type(self.model).__name__} with {len(self.classes)} classes, {origin}",
        ]
        lines += [*self._covariance(), *[f"nugget {self.nugget:g}"] * bool(self.nugget), ""]
        lines.append("   class       share" + "  name" * any(self.names))
        for code, share, name in zip(self.classes, self._shares(), self.names, strict=True):
            lines.append(f"{code:>8}  {share:10.6f}  {printable(name or '')}".rstrip())
        return "\n".join(lines + ["", str(self.validation)] * bool(self.validation))

    def _shares(self) -> list[float]:
        return np.asarray(self.model.proportions).tolist()

    def _covariance(self) -> list[str]:
        covariance = self.model.covariance
        rule = SavedModel(self.model, self.classes).rule
        if rule or not hasattr(covariance, "kappa"):
            fields = field_lines(list(map(terms_of, covariances_of(self.model))))
            frame = f"axes   {', '.join(self.axes)}; the unit of length is one {self.unit}"
            return [*[f"rule   {rule}"] * bool(rule), *fields, frame]
        kappas = np.atleast_1d(covariance.kappa)
        along = f", along {', '.join(self.axes)}" * (len(kappas) > 1)
        listed = ",".join(f"{kappa:.4g}" for kappa in kappas)
        angles = ",".join(f"{angle:.4g}" for angle in np.atleast_1d(covariance.angle))
        turn = [f"angle  {angles}"] * bool(np.any(covariance.angle))
        return [f"kappa  {listed} per {self.unit}{along}", f"nu     {covariance.nu:.4g}", *turn]
