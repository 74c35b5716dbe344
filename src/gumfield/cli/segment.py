"""``gumfield segment``."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gumfield import maps
from gumfield.cli import options, parsing


class InputKind(StrEnum):
    image = "image"
    probabilities = "probabilities"
    labels = "labels"


class SpreadForm(StrEnum):
    auto = "auto"
    shared = "shared"
    separate = "separate"


class NoiseForm(StrEnum):
    auto = "auto"
    white = "white"


class PriorKind(StrEnum):
    gum = "gum"
    potts = "potts"


def segment(
    source: Annotated[
        Path,
        Argument(
            metavar="IMAGE",
            help="A 2D or 3D image, a stack of class probabilities, or a map of labels: TIFF, PNG, "
            "JPEG, NetCDF, ESRI ASCII, GSLIB, geone, NIfTI or .npy.",
        ),
    ],
    output: Annotated[Path, options.OUTPUT],
    classes: Annotated[
        int | None, Option(help="The number of classes to find in an image, from 2 to 255.")
    ] = None,
    kind: Annotated[
        InputKind | None,
        Option(case_sensitive=False, help="What the file holds.  [default: told by its values]"),
    ] = None,
    mask: Annotated[
        Path | None,
        Option(metavar="MAP", help="Segment only where this map has data that are not 0."),
    ] = None,
    means: Annotated[
        str | None,
        Option(
            metavar="NUMBERS",
            help="Hold the classes at these means, such as 40,85,120. With several bands, list "
            "those of the first class, then of the next.  [default: learn]",
        ),
    ] = None,
    spreads: Annotated[
        SpreadForm,
        Option(case_sensitive=False, help="Whether the classes share one spread of their values."),
    ] = SpreadForm.auto,
    shading: Annotated[
        bool | None,
        Option(
            "--shading/--no-shading",
            help="Whether the brightness drifts across the image.  [default: the data choose]",
            show_default=False,
        ),
    ] = None,
    noise: Annotated[
        NoiseForm,
        Option(
            case_sensitive=False,
            help="With white, do not look for blur, correlated noise, clipping or outliers.",
        ),
    ] = NoiseForm.auto,
    true_labels: Annotated[
        Path | None,
        Option(metavar="MAP", help="Some true classes, to choose and calibrate the prior on."),
    ] = None,
    known: Annotated[
        Path | None, Option(metavar="MAP", help="Classes that are certain, and are kept.")
    ] = None,
    unlabelled: Annotated[
        list[float] | None,
        Option(metavar="CODE", help="The code of sites without a label in those maps."),
    ] = None,
    prior: Annotated[
        PriorKind, Option(case_sensitive=False, help="The kind of prior. Potts is for 2D only.")
    ] = PriorKind.gum,
    kappa: Annotated[
        str | None, Option(help="GUM: use a DGUM of this kappa, or x=0.1,y=0.2.  [default: learn]")
    ] = None,
    nu: Annotated[float | None, Option(help="GUM: that DGUM's smoothness.  [default: 1]")] = None,
    beta: Annotated[float | None, Option(help="Potts: coupling.  [default: learn]")] = None,
    neighbors: Annotated[int | None, Option(help="Potts: 4 or 8 for that.  [default: 8]")] = None,
    fast: Annotated[
        bool, Option("--fast", help="Run short chains, and learn from fewer pixels.")
    ] = False,
    metropolis: Annotated[
        bool,
        Option("--metropolis", "--exact", help="GUM: remove a small bias with Metropolis tests."),
    ] = False,
    effort: Annotated[float, Option(help="A factor on the length of the chains.")] = 1.0,
    seed: options.Seed = None,
    probabilities: options.Probabilities = None,
    entropy: options.Entropy = None,
    plot: options.Plot = None,
    as_json: options.AsJson = False,
    nodata: Annotated[
        list[float] | None,
        Option(metavar="VALUE", help="A value that means no data, beside what the image marks."),
    ] = None,
    variable: Annotated[
        list[str] | None,
        Option(help="The NetCDF, GSLIB or geone variable. Repeat it for several bands."),
    ] = None,
    window: options.WindowText = None,
    layers: options.Layers = None,
    force: options.Force = False,
) -> None:
    """Label each site of a noisy image, or clean up a classifier's probabilities or labels.

    The labels lie on the input, with its coordinates and its holes. A whole scene or volume is
    done in tiles, with one set of classes.

    \b
    Examples:
      gumfield segment scan.png --classes 3 -o labels.png --plot scan-labels.png
      gumfield segment scan.tif --mask sample.tif --means 40,85,120,240 -o labels.tif
      gumfield segment scene.tif --classes 5 -o labels.tif --probabilities classes.tif
      gumfield segment classifier.tif --true-labels survey.tif --unlabelled 0 -o labels.tif
      gumfield segment speckled.tif -o clean.tif
      gumfield segment head.nii.gz --classes 3 --nodata 0 --fast -o tissue.nii.gz
    """
    segmented = maps.segment_to_file(
        output,
        source,
        classes,
        "potts" if prior == PriorKind.potts else None,
        kappa=parsing.per_axis("--kappa", kappa),
        nu=nu,
        beta=beta,
        neighbors=neighbors,
        kind=kind and kind.value,
        mask=mask,
        means=parsing.numbers("--means", means),
        spreads=spreads.value,
        shading="auto" if shading is None else shading,
        noise=noise.value,
        known=known,
        true_labels=true_labels,
        unlabelled=unlabelled,
        probabilities=probabilities,
        entropy=entropy,
        plot=plot,
        seed=seed,
        exact=metropolis,
        fast=fast,
        effort=effort,
        nodata=nodata,
        variable=variable,
        window=parsing.window(window),
        layers=options.layers_of(layers),
        overwrite=force,
        progress=True,
    )
    options.print_report(segmented, as_json)
    options.print_files(segmented.files, f"seed {segmented.seed}")
