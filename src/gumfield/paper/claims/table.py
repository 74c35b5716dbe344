"""``tables/claims.csv`` and its readable version."""

from pathlib import Path

import pandas as pd

from gumfield._support.atomic import write_text
from gumfield.paper import Settings
from gumfield.paper.claims import cost, laws
from gumfield.paper.tables import formats

READABLE_COLUMNS = ["claim", "verdict", "paper", "ours", "criterion"]


def build(settings: Settings, inputs: list[Path], outputs: list[Path]) -> None:
    costs, ratios, balance, similarity, phase = map(formats.read_csv, inputs)
    claims = [
        *cost.claims(costs, ratios),
        *laws.claims(balance, similarity, phase, settings["cases"]),
    ]
    table = pd.DataFrame(claim.row() for claim in claims)
    formats.write_csv(outputs[0], table)
    heading = "# The paper's claims\n\nEach ± is one standard error. "
    heading += "A claim within two errors of its limit is undecided.\n\n"
    write_text(outputs[1], heading + formats.markdown(table[READABLE_COLUMNS]))
