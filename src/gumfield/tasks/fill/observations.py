"""What a map with gaps and a table of points have in common."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from gumfield.io.raster import MapSpec

if TYPE_CHECKING:
    from gumfield.fitting import Fit
    from gumfield.io.model_file import SavedModel


class Fold(NamedTuple):
    """Data that are held out, and the data that are left."""

    training: "Observations"
    #: The code of each datum that is held out, and that of its nearest neighbour in training.
    truth: np.ndarray
    nearest: np.ndarray
    #: A number for each datum. Those that share one are not independent.
    groups: np.ndarray
    #: From the conditioned model, and keywords of its ``probabilities``, to theirs: (K, N).
    predict: Callable[..., np.ndarray]


class Observations(Protocol):
    """``str`` says in a line what they are."""

    @property
    def codes(self) -> np.ndarray:
        """The class of each datum."""

    @property
    def names(self) -> dict[int, str]: ...

    @property
    def axes(self) -> tuple[str, ...]:
        """The roles of the model's axes."""

    @property
    def unit(self) -> str:
        """What the model's lengths are measured in."""

    @property
    def holes(self) -> np.ndarray:
        """The sites of the grid that get no class."""

    def layout(self, classes: list[int]) -> MapSpec:
        """Of one map."""

    def fit(self, nu: float | None, stretched: bool, model: str, rule: Any) -> "Fit":
        """``model`` is "dgum" or "plurigaussian", whose ``rule`` is in codes, or ``None``."""

    def adopt(self, saved: "SavedModel") -> tuple["Observations", Any]:
        """The data with a saved model's codes and legend, and that model in their frame."""

    def condition(self, model: Any, classes: np.ndarray, nugget: float) -> Any:
        """``classes`` holds the code of each of the model's labels, in order."""

    def folds(self, count: int, random: np.random.Generator) -> tuple[str, Iterator[Fold]]:
        """What is held out, in words, and the folds. Raises at once if there can be none."""

    def overlay(self) -> dict[str, Any]:
        """The keywords with which ``draw_panels`` shows the data."""
