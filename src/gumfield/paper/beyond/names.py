"""What the config and the files call the truths, the flaws and the methods."""

import re
from typing import NamedTuple

from gumfield.paper import Settings

#: The number of classes of each real shape in ``truths.py``.
SHAPES = {"coins": 2, "handwriting": 2, "motorcycle": 4, "terrain": 3}
_NUMBER = r"\d+(?:\.\d+)?"
_MODELS = (
    rf"(?P<family>dgum)-k(?P<K>\d+)-kappa(?P<kappa>{_NUMBER})-nu(?P<nu>{_NUMBER})",
    rf"(?P<family>potts)-k(?P<K>\d+)-beta(?P<beta>{_NUMBER})",
)


class Flaws(NamedTuple):
    """How an image falls short of its truth, whose classes lie one grey level apart."""

    title: str
    #: The widths in pixels of the Gaussian filters on the truth and on the noise.
    blur: float = 0
    grain: float = 0
    #: How far the light falls and rises, as a share.
    gain: float = 0
    #: The standard deviation of the noise.
    spread: float = 0.3


FLAWS = {
    "white": Flaws("white noise"),
    "blur": Flaws("blur", blur=1.5),
    "grain": Flaws("correlated noise", grain=1),
    "shading": Flaws("shading", gain=0.2),
    "all": Flaws("all three", blur=1.5, grain=1, gain=0.2),
}


class Method(NamedTuple):
    title: str
    #: The module of this folder that runs it.
    module: str


METHODS = {
    "smoothing": Method("Smoothing, best width", "smoothing"),
    "graph_cut": Method("Graph cut, best β", "graph_cut"),
    "potts": Method("Potts Gibbs, best β", "sampled"),
    "potts_self": Method("Potts Gibbs, self-tuned", "sampled"),
    "gum_fast": Method("GUM, self-tuned, fast", "sampled"),
    "gum": Method("GUM, self-tuned", "sampled"),
}
#: These get only the image and the number of classes.
IMAGE_METHODS = {
    "otsu": Method("Multi-Otsu, best denoising", "thresholds"),
    "walker": Method("Random walker, best β", "thresholds"),
    **{name: METHODS[name] for name in ("potts_self", "gum_fast", "gum")},
}
#: Labels are bytes. Multi-Otsu tries every set of thresholds, which takes too long with many.
MOST_CLASSES, MOST_IMAGE_CLASSES = 255, 5
PINES_METHODS = {
    "classifier": "No prior",
    "gum_self": "GUM, self-tuned",
    "potts": "Potts, chosen on the training labels",
    "gum": "GUM, chosen on the training labels",
}


def truth(name: str, most_classes: int = MOST_CLASSES) -> Settings:
    """The family, the classes and the parameters that a truth's name stands for."""
    if name in SHAPES:
        return {"truth": name, "family": "real", "n_classes": SHAPES[name]}
    if not (
        match := next(filter(None, (re.fullmatch(pattern, name) for pattern in _MODELS)), None)
    ):
        raise ValueError(
            f"{name!r} is not one of {', '.join(SHAPES)}, nor a name such as "
            "dgum-k3-kappa0.1-nu1 or potts-k2-beta0.5"
        )
    parts = match.groupdict()
    family, n_classes = parts.pop("family"), int(parts.pop("K"))
    numbers = {key: float(text) for key, text in parts.items()}
    if not 2 <= n_classes <= most_classes or not all(numbers.values()):
        raise ValueError(f"{name!r} needs 2 to {most_classes} classes, and numbers above 0")
    return {"truth": name, "family": family, "n_classes": n_classes, **numbers}


def rank(name: str) -> tuple[str, str]:
    """For the order of tables and figures: DGUM, Potts, and then real truths."""
    return truth(name)["family"], name
