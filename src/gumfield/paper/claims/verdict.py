"""One row of the claims table."""

from typing import NamedTuple

REPRODUCED, DIFFERS, NOT_MEASURED = "reproduced", "differs", "not measured here"


class Finding(NamedTuple):
    """What this run found. ``holds`` is ``None`` if the run cannot tell."""

    ours: str
    holds: bool | None = None
    value: float = float("nan")
    standard_error: float = float("nan")


class Claim(NamedTuple):
    name: str
    statement: str
    paper: str
    criterion: str
    finding: Finding

    def row(self) -> dict[str, object]:
        holds = self.finding.holds
        return {
            "id": self.name,
            "claim": self.statement,
            "paper": self.paper,
            "ours": self.finding.ours,
            "value": self.finding.value,
            "standard_error": self.finding.standard_error,
            "criterion": self.criterion,
            "verdict": NOT_MEASURED if holds is None else REPRODUCED if holds else DIFFERS,
        }
