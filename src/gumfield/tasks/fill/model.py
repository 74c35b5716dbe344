"""The model that fills: given whole, put together from parameters, or fitted to the data."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from gumfield._support import arrays
from gumfield.covariance import Matern
from gumfield.dgum import DGUM
from gumfield.errors import FitWarning, MapError, RoughDataError
from gumfield.fitting import Fit
from gumfield.fitting.from_points import Wording, fit_scattered
from gumfield.io.model_file import SavedModel
from gumfield.messages import keyword, listing
from gumfield.plurigaussian import Plurigaussian
from gumfield.rule import Nested, coded_rule, restricted, rule_in_labels
from gumfield.tasks.arguments import RuleOfClasses, in_axis_order, refuse
from gumfield.tasks.describe import check_model_kind, fit_map
from gumfield.tasks.fill.data import GappyMap, Model, Observations, ScatteredPoints

Result = TypeVar("Result")

#: For data that are too rough without one. It is what ``RoughDataError`` first advises, and
#: stands for noise of 3% of the latent deviation.
_FALLBACK_NUGGET = 1e-3


@dataclass(frozen=True)
class ModelChoice:
    """What the user has said of the model. The data settle the rest."""

    #: A whole model, and the file that it came from if it did.
    whole: Model | None
    saved: SavedModel | None
    #: Otherwise, ``"dgum"`` or ``"plurigaussian"``, and the parts that are not to be fitted.
    kind: str
    rule: RuleOfClasses | None
    matern: Mapping[str, Any]
    proportions: Sequence[float] | None
    stretched: bool | None

    @classmethod
    def of(
        cls,
        model: str | SavedModel | Model | None,
        rule: RuleOfClasses | None,
        matern: Mapping[str, Any],
        proportions: Sequence[float] | None,
        stretched: bool | None,
    ) -> "ModelChoice":
        """From the arguments of ``fill``, if they go together."""
        if model is None or isinstance(model, str):
            kind = "dgum" if model is None else model
            check_model_kind(kind, rule)
            if "kappa" in matern:
                refuse(f"guides a fit, and {keyword('kappa')} replaces it", stretched=stretched)
                if kind == "plurigaussian" and rule is None:
                    raise ValueError(
                        f"with {keyword('kappa')} nothing is fitted, so a plurigaussian needs a "
                        f"{keyword('rule')}"
                    )
            return cls(None, None, kind, rule, matern, proportions, stretched)
        whole, saved = (model.model, model) if isinstance(model, SavedModel) else (model, None)
        reason = f"cannot go with a {'saved' if saved else 'whole'} model"
        refuse(reason, rule=rule, **matern, proportions=proportions, stretched=stretched)
        if not hasattr(whole, "condition"):
            raise TypeError(f"a {type(whole).__name__} cannot be conditioned; give a DGUM")
        return cls(whole, saved, "dgum", None, {}, None, None)

    @property
    def is_fitted(self) -> bool:
        return self.whole is None and "kappa" not in self.matern

    def in_frame_of(self, data: Observations) -> "ModelChoice":
        """With a saved model, or a κ that names its axes, along the data's axes."""
        if self.saved:
            return replace(self, whole=data.model_in_frame(self.saved))
        kappa = in_axis_order("kappa", self.matern.get("kappa", 0), data.axes)
        if self.matern.get("angle") and np.size(kappa) < 2:
            example = keyword("kappa", (0.2, 0.02))
            raise ValueError(f"{keyword('angle')} needs a kappa for each axis, such as {example}")
        if np.size(kappa) not in (1, len(data.axes)):
            axes = ", ".join(data.axes)
            raise ValueError(f"{keyword('kappa')} needs one value, or one for each of {axes}")
        if "kappa" not in self.matern:
            return self
        return replace(self, matern={**self.matern, "kappa": kappa})

    def classes_for(self, data: Observations) -> np.ndarray:
        """The code of each label: a saved model's, the data's, or 0 to K − 1 if there are more."""
        present = arrays.count_classes(data.codes, None)[0].astype(np.int64)
        if self.saved:
            if unknown := sorted(set(present.tolist()) - set(self.saved.classes)):
                codes = listing([*map(str, unknown)])
                raise MapError(f"the model file has no class with the code {codes}")
            return np.array(self.saved.classes)
        n_shares = None if self.proportions is None else np.size(self.proportions)
        n_classes = self.whole.n_classes if self.whole else n_shares
        if n_classes in (None, len(present)):
            if len(present) > 1:
                return present
        elif self.kind == "plurigaussian" and self.is_fitted:
            raise MapError(
                f"{keyword('proportions')} needs a share for each of the data's {len(present)} "
                "classes"
            )
        if n_classes and not data.names and 0 <= present[0] <= present[-1] < n_classes:
            return np.arange(n_classes)
        titles = listing([data.names.get(code, str(code)) for code in present.tolist()])
        if n_classes is None:
            raise MapError(f"the data have only one class, {titles}; two or more are needed")
        raise MapError(
            f"the model has {n_classes} classes, but the data have {len(present)}: {titles}"
        )

    def model_for(self, data: Observations, classes: np.ndarray) -> tuple[Model, np.ndarray]:
        """The model, and the code of each of its labels.

        In a fold, the data may lack some of the ``classes``. Then so may the model.
        """
        if self.whole:
            return self.whole, classes
        present, counts = arrays.count_classes(data.codes, None)
        rule = coded_rule(self.rule, data.names)
        if rule is not None:
            rule_in_labels(rule, classes.tolist())  # Refuses a rule of other classes.

        proportions: ArrayLike
        if self.is_fitted:
            fit = self._fit(data, rule and restricted(rule, present.tolist()))
            if isinstance(fit.model, Plurigaussian):
                if self.proportions is None or len(fit.classes) < len(classes):
                    return fit.model, fit.classes
                return Plurigaussian(
                    fit.model.rule, fit.model.covariance, self.proportions
                ), present
            assert isinstance(fit.model.covariance, Matern)
            covariance = replace(fit.model.covariance, **self.matern)
            proportions = fit.model.proportions
        else:
            covariance, proportions = Matern(**self.matern), counts / counts.sum()
        if self.proportions is None:
            classes = present
        else:
            proportions = self.proportions

        if rule is None:
            return DGUM(len(classes), covariance, proportions=proportions), classes
        rule = rule_in_labels(restricted(rule, classes.tolist()), classes.tolist())
        return Plurigaussian(rule, covariance, proportions), classes

    def with_nugget(
        self, work: Callable[[float], Result], nugget: float | None
    ) -> tuple[Result, float]:
        """Do the work with the user's nugget; or with none, and again with one if it must be.

        Returns the result, and the nugget that gave it.
        """
        try:
            return work(nugget or 0.0), nugget or 0.0
        except RoughDataError:
            if nugget is not None:
                raise
        warnings.warn(
            f"the data are too rough for the covariance, so {keyword('nugget', _FALLBACK_NUGGET)} "
            f"is used; {self._rougher_model()} may suit them better",
            FitWarning,
            stacklevel=2,
        )
        return work(_FALLBACK_NUGGET), _FALLBACK_NUGGET

    def _rougher_model(self) -> str:
        """The way to a rougher covariance that this choice allows."""
        if self.whole:
            return f"a Matern covariance of low nu in the model{' file' if self.saved else ''}"
        if self.kind == "plurigaussian" and self.is_fitted:
            dgum = keyword("model", "dgum")
            return f"a {keyword('rule')} of pairs only, which forbids no contact, or {dgum}"
        return f"a lower {keyword('nu')}"

    def _fit(self, data: Observations, rule: Nested | None) -> Fit:
        # Layers are far thinner than they are wide.
        is_layered = "z" in data.axes and len(data.axes) > 1
        stretched = is_layered if self.stretched is None else self.stretched
        if isinstance(data, GappyMap):
            return self._fit_map(data, rule, stretched)
        return self._fit_points(data, rule, stretched)

    def _fit_map(self, data: GappyMap, rule: Nested | None, stretched: bool) -> Fit:
        nu = self.matern.get("nu")
        if self.kind == "plurigaussian":
            reason = "does not apply to a plurigaussian model that is fitted to a map"
            refuse(reason, stretched=None if self.stretched else self.stretched, nu=nu)
        fit = fit_map(data.known, self.kind, rule, stretched)
        if nu is None:
            return fit
        # With the same κ, another ν would also give patches of another size.
        matern = fit.model.covariance
        assert isinstance(matern, Matern)
        kappa = np.multiply(matern.kappa, _half_distance(nu) / _half_distance(matern.nu)).tolist()
        return replace(
            fit, model=replace(fit.model, covariance=replace(matern, kappa=kappa, nu=nu))
        )

    def _fit_points(self, data: ScatteredPoints, rule: Nested | None, stretched: bool) -> Fit:
        remedy = f"pass {keyword('kappa')}"
        if self.kind == "plurigaussian" and rule is None:
            remedy += f" and {keyword('rule')}"
        return fit_scattered(
            data.points,
            data.codes,
            nu=self.matern.get("nu", 1.0),
            stretched=stretched,
            model=self.kind,
            rule=rule,
            rows=data.rows,
            wording=Wording(axis_names=data.axes, remedy=remedy),
        )[0]


def _half_distance(nu: float) -> float:
    """Where the correlation has fallen to a half, if κ is 1."""
    correlation = Matern(1.0, nu)
    return optimize.brentq(lambda distance: correlation(distance) - 0.5, 0, 10 + nu)
