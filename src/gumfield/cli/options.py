"""The options that the commands share, and how they print what they did."""

import json
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from gumfield import maps
from gumfield.cli import parsing

if TYPE_CHECKING:
    from gumfield.tasks.reports import Filled, Summary, TableFitSummary, Written
    from gumfield.tasks.segment.report import Segmented


class LayerKind(StrEnum):
    maps = "maps"
    bands = "bands"
    volume = "volume"
    colours = "colours"


class FittedModel(StrEnum):
    dgum = "dgum"
    plurigaussian = "plurigaussian"


OUTPUT = Option(
    "--output",
    "-o",
    help="Write the map to this .nc, .tif, .png, .asc, .gslib, .nii(.gz), .vti or .npy file.",
)
_FRACTIONS = ".nc, .tif, .nii(.gz), .vti or .npy file"
Force = Annotated[bool, Option("--force", help="Overwrite files that exist.")]
Seed = Annotated[
    int | None,
    Option(min=0, max=2**63 - 1, help="The seed that fixes the draws.  [default: a random one]"),
]
NSamples = Annotated[int | None, Option(min=1, help="Draw this many maps.")]
Probabilities = Annotated[
    Path | None, Option(help=f"Also write each class's probability to this {_FRACTIONS}.")
]
Entropy = Annotated[
    Path | None, Option(help=f"Also write the entropy in bits to this {_FRACTIONS}.")
]
Plot = Annotated[Path | None, Option(help="Also draw the result in this .png, .pdf or .svg file.")]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON.")]
RuleText = Annotated[
    str | None,
    Option(
        metavar="BRACKETS",
        help='Plurigaussian: the rule in codes or names, as "((1,2,3),4)".  [default: fitted]',
    ),
]
ModelFile = Annotated[
    Path | None, Option(metavar="TOML", help="Use the model that gumfield fit -o saved.")
]
Stretched = Annotated[
    bool, Option("--stretched", help="DGUM: fit a kappa per axis, and the angle of those axes.")
]
ExactProportions = Annotated[
    bool, Option("--exact-proportions", help="Make the shares hold in each map that is drawn.")
]
NoData = Annotated[
    list[float] | None,
    Option(
        metavar="CODE",
        help="A code that means no data, beside what the map marks. May be repeated.",
    ),
]
VariableName = Annotated[
    str | None, Option(help="The NetCDF, GSLIB or geone variable that holds the map.")
]
WindowText = Annotated[
    str | None,
    Option(metavar="ROWS,COLUMNS", help="Read only this part, such as 1000:3000,0:2000."),
]
Layers = Annotated[
    LayerKind | None,
    Option(case_sensitive=False, help="What a stack's layers are. bands is the same as maps."),
]


def layers_of(kind: LayerKind | None) -> str | None:
    """As the library's ``layers``."""
    return None if kind is None else "maps" if kind == LayerKind.bands else kind.value


def read_map(
    path: Path,
    nodata: list[float] | None,
    variable: str | None,
    window: str | None,
    layers: LayerKind | None,
) -> "maps.ClassMap":
    return maps.read_map(path, nodata, variable, parsing.window(window), layers=layers_of(layers))


def print_report(
    report: "Written | Summary | TableFitSummary | Filled | Segmented", as_json: bool
) -> None:
    print(json.dumps(report.as_dict()) if as_json else report)


def print_files(files: Sequence[Path], remark: str) -> None:
    """On standard error, so that the report can be piped."""
    names = [str(file) for file in files]
    # A long list starts with numbered samples, and ends with the few other outputs.
    shown = ", ".join(names if len(names) < 8 else [names[0], "...", *names[-5:]])
    print(f"Wrote {shown or 'no file'} ({remark}).", file=sys.stderr)
