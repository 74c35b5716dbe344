"""CSV, Markdown and LaTeX in which text stays text."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from gumfield._support.atomic import write_text

SAMPLER_NAMES = {
    "fourier": "DGUM, Fourier",
    "spectral": "DGUM, spectral",
    "gibbs": "Potts, chromatic Gibbs",
    "synchronous": "Synchronous update (not Algorithm 2)",
}
# A spreadsheet runs a cell that starts like this as a formula, unless an apostrophe comes first.
_FORMULA = r"'*[=+\-@\t\r]"
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "×": r"$\times$",
}


def write_csv(path: Path, table: pd.DataFrame) -> None:
    def guard(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(_FORMULA, cell) else cell

    write_text(path, table.map(guard).to_csv(index=False, float_format="%.8g", lineterminator="\n"))


def read_csv(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return table.replace(f"^'(?={_FORMULA})", "", regex=True)


def markdown(table: pd.DataFrame) -> str:
    def escape(cell: Any) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$])", r"\\\1", " ".join(str(cell).split()))

    return table.map(escape).to_markdown(index=False, disable_numparse=True) + "\n"


def latex(table: pd.DataFrame) -> str:
    """A ``tabular`` for the booktabs package. To save width, the first column heads its rows."""

    def escape(cell: Any) -> str:
        return "".join(_LATEX.get(character, character) for character in str(cell))

    def line(cells: Iterable[Any]) -> str:
        return " & ".join(map(escape, cells)) + r" \\"

    heading, *columns = table.columns
    lines = [rf"\begin{{tabular}}{{@{{}}{'r' * len(columns)}@{{}}}}", r"\toprule", line(columns)]
    for name, rows in table.groupby(heading, sort=False):
        title = rf"\multicolumn{{{len(columns)}}}{{@{{}}l}}{{\emph{{{escape(name)}}}}} \\"
        lines += [r"\midrule", title, *map(line, rows.iloc[:, 1:].itertuples(index=False))]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
