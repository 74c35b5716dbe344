"""The model that fills: given whole, put together from options, or fitted to the data."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

import gumfield as gf
from gumfield._support import arrays, checks
from gumfield.errors import MapError
from gumfield.io.model_file import SavedModel
from gumfield.messages import listing
from gumfield.rule import coded_rule, restricted, rule_in_labels
from gumfield.tasks.fill.gaps import GappyMap
from gumfield.tasks.fill.observations import Observations
from gumfield.tasks.look_alike import MODELS

Result = TypeVar("Result")
_REMEDYING_NUGGET = 1e-3


class Chosen(NamedTuple):
    model: Any
    #: The code of each of its labels.
    classes: np.ndarray
    fitted: bool


@dataclass(frozen=True)
class Choice:
    """What the user has said of the model. The data settle the rest."""

    #: A whole model, and the code of each of its labels if they are known.
    model: Any = None
    codes: Sequence[int] | None = None
    #: What to fit otherwise.
    kind: str = "dgum"
    rule: Any = None
    #: Keywords of ``Matern``. With a κ among them, nothing is fitted.
    covariance: Mapping[str, Any] = field(default_factory=dict)
    proportions: Any = None
    stretched: bool | None = None

    def __post_init__(self) -> None:
        parts = self.covariance or self.proportions is not None or self.stretched is not None
        if self.model is not None and parts:
            raise ValueError("a whole model cannot go with covariance, proportions or stretched")
        if checks.choice("model", self.kind, MODELS) == "dgum" and self.rule is not None:
            raise ValueError("a rule (--rule) needs --model plurigaussian")
        if self.kind == "plurigaussian" and self.rule is None and "kappa" in self.covariance:
            raise ValueError("with --kappa nothing is fitted, so a plurigaussian needs a --rule")
        if self.model is not None and not hasattr(self.model, "condition"):
            raise TypeError(f"a {type(self.model).__name__} cannot be conditioned; give a DGUM")
        if "kappa" in self.covariance and self.stretched is not None:
            raise ValueError("--stretched and --isotropic guide a fit, and --kappa replaces it")
        if self.covariance.get("angle") and np.size(self.covariance.get("kappa", 0)) < 2:
            raise ValueError("--angle needs a kappa for each axis, such as --kappa 0.2,0.02")

    @classmethod
    def of(cls, model: Any, **parts: Any) -> "Choice":
        """From the ``model`` of ``fill``: a kind to fit, a saved model or a bare one."""
        if isinstance(model, SavedModel):
            return cls(model.model, model.classes, **parts)
        return cls(kind=model, **parts) if isinstance(model, str) else cls(model, **parts)

    @property
    def rougher(self) -> str:
        """The way to a rougher covariance that this choice allows."""
        if self.model is not None:
            return "a Matern covariance of low nu in the model" + " file" * (self.codes is not None)
        if self.kind == "plurigaussian" and "kappa" not in self.covariance:
            return "a --rule of pairs only, which forbids no contact, or --model dgum"
        return "a lower --nu"

    def classes(self, data: Observations) -> np.ndarray:
        """Those of the data, or 0 to K − 1 if the model has more."""
        if np.size(self.covariance.get("kappa", 0)) not in (1, len(data.axes)):
            raise ValueError(f"--kappa needs one value, or one for each of {', '.join(data.axes)}")
        present = arrays.count_classes(data.codes, None)[0].astype(np.int64)
        if self.codes is not None:
            if unknown := sorted(set(present.tolist()) - set(self.codes)):
                raise MapError(
                    f"the model file has no class with the code {listing([*map(str, unknown)])}"
                )
            return np.array(self.codes)
        stated = None if self.proportions is None else np.size(self.proportions)
        count = stated if self.model is None else self.model.n_classes
        if (
            self.kind == "plurigaussian"
            and "kappa" not in self.covariance
            and count not in (None, len(present))
        ):
            raise MapError(
                f"--proportions needs a share for each of the data's {len(present)} classes"
            )
        if count in (None, len(present)) and len(present) > 1:
            return present
        if count and not data.names and 0 <= present[0] <= present[-1] < count:
            return np.arange(count)
        found = listing([data.names.get(code, str(code)) for code in present.tolist()])
        if count is None:
            raise MapError(f"the data have only one class, {found}; two or more are needed")
        raise MapError(f"the model has {count} classes, but the data have {len(present)}: {found}")

    def model_for(self, data: Observations, classes: np.ndarray) -> Chosen:
        """In a fold, the data may lack some of the classes. Then so may the model."""

        if self.model is not None:
            return Chosen(self.model, classes, fitted=False)
        shares, fitted = self.proportions, "kappa" not in self.covariance
        rule = coded_rule(self.rule, data.names)
        present, counts = arrays.count_classes(data.codes, None)
        if rule is not None:
            rule_in_labels(rule, classes.tolist())
        if fitted:
            if (
                self.kind == "plurigaussian"
                and self.stretched is False
                and isinstance(data, GappyMap)
            ):
                raise MapError("--isotropic does not apply to a plurigaussian model of a map")
            # Layers are far thinner than they are wide.
            layered = "z" in data.axes and len(data.axes) > 1
            stretched = layered if self.stretched is None else self.stretched
            seen = rule and restricted(rule, present.tolist())
            fit = data.fit(self.covariance.get("nu"), stretched, self.kind, seen)
            if self.kind == "plurigaussian":
                keeps = shares is None or len(fit.classes) < len(classes)
                model = fit.model if keeps else replace(fit.model, proportions=shares)
                return Chosen(model, fit.classes, fitted)
            matern = replace(fit.model.covariance, **self.covariance)
            if shares is None:
                classes, shares = fit.classes, fit.model.proportions
        else:
            matern = gf.Matern(**self.covariance)
            if shares is None:
                classes, shares = present, counts / counts.sum()
        if rule is not None:
            nested = rule_in_labels(restricted(rule, classes.tolist()), classes.tolist())
            return Chosen(gf.Plurigaussian(nested, matern, shares), classes, fitted)
        return Chosen(gf.DGUM(len(classes), matern, proportions=shares), classes, fitted)


def with_nugget(
    work: Callable[[float], Result], nugget: float | None, choice: Choice
) -> tuple[Result, float]:
    """Do the work with the user's nugget; or with none, and then with one if the data need it."""
    try:
        return work(nugget or 0.0), nugget or 0.0
    except gf.RoughDataError:
        if nugget is not None:
            raise
    warnings.warn(
        f"the data are too rough for the covariance, so --nugget {_REMEDYING_NUGGET:g} is used; "
        f"{choice.rougher} may suit them better",
        stacklevel=2,
    )
    return work(_REMEDYING_NUGGET), _REMEDYING_NUGGET
