"""The model that fills: given whole, put together from parameters, or fitted to the data."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import optimize

from gumfield._support import arrays, checks
from gumfield._support.silence import silenced
from gumfield.covariance import Covariance, Matern, Microscale, Sum
from gumfield.dgum import DGUM
from gumfield.errors import DataWarning, FitWarning, MapError, RoughDataError
from gumfield.fitting import Fit
from gumfield.fitting.from_points import Wording, fit_scattered
from gumfield.fitting.trend import Trend
from gumfield.io.model_file import SavedModel
from gumfield.messages import keyword, listing
from gumfield.plurigaussian import Plurigaussian
from gumfield.posterior.conditioning.conditioned import Conditioned
from gumfield.rule import Nested, coded_rule, restricted, rule_in_labels
from gumfield.tasks.arguments import RuleOfClasses, in_axis_order, refuse
from gumfield.tasks.describe import check_model_kind, fit_map
from gumfield.tasks.fill.data import GappyMap, Model, Observations, ScatteredPoints

Result = TypeVar("Result")

#: For data that are too rough without one. It is what ``RoughDataError`` first advises, and
#: stands for noise of 3% of the latent deviation.
_FALLBACK_NUGGET = 1e-3


class Chosen(NamedTuple):
    """A model, with all that conditioning it takes."""

    model: Model
    #: The code of each of its labels.
    classes: np.ndarray
    nugget: float = 0.0
    #: The effect of the covariates, and the names of those that have one.
    trend: Trend | None = None
    covariates: Sequence[str] = ()
    fit: Fit | None = None

    def given(self, data: Observations, nugget: float) -> Conditioned:
        if (trend := self.trend) is None:
            return data.condition(self.model, self.classes, nugget)
        assert isinstance(data, ScatteredPoints) and data.covariates
        covariates_at = data.covariates.at
        return data.condition(
            self.model, self.classes, nugget, proportions=lambda at: trend.shares(covariates_at(at))
        )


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
    nugget: float | None

    @classmethod
    def of(
        cls,
        model: str | SavedModel | Model | None,
        rule: RuleOfClasses | None,
        matern: Mapping[str, Any],
        proportions: Sequence[float] | None,
        stretched: bool | None,
        nugget: float | None = None,
    ) -> "ModelChoice":
        """From the arguments of ``fill``, if they go together."""
        if nugget is not None and checks.number("nugget", nugget) < 0:
            raise ValueError(f"{keyword('nugget')} must be 0 or more, not {nugget!r}")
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
            return cls(None, None, kind, rule, matern, proportions, stretched, nugget)
        whole, saved = (model.model, model) if isinstance(model, SavedModel) else (model, None)
        reason = f"cannot go with a {'saved' if saved else 'whole'} model"
        refuse(reason, rule=rule, **matern, proportions=proportions, stretched=stretched)
        if not hasattr(whole, "condition"):
            raise TypeError(f"a {type(whole).__name__} cannot be conditioned; give a DGUM")
        return cls(whole, saved, "dgum", None, {}, None, None, nugget)

    @property
    def is_fitted(self) -> bool:
        return self.whole is None and "kappa" not in self.matern

    def in_frame_of(self, data: Observations) -> "ModelChoice":
        """With a saved model, or a κ that names its axes, along the data's axes."""
        covariates = data.covariates if isinstance(data, ScatteredPoints) else None
        if covariates and covariates.n_bands:
            reason = f"cannot go with {keyword('covariates')}, which set the shares"
            refuse(reason, proportions=self.proportions)
        if self.saved:
            names = covariates.names if covariates else []
            if lacking := [name for name in self.saved.covariates if name not in names]:
                warnings.warn(
                    f"the saved covariance is of what {listing(lacking)} left unexplained, and "
                    f"the data lack that; pass the same {keyword('ground')} and "
                    f"{keyword('covariates')} as to the fit",
                    DataWarning,
                    stacklevel=2,
                )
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

    def choose(self, data: Observations, classes: np.ndarray) -> Chosen:
        """The model. In a fold, the data may lack some of the ``classes``. Then so may it."""
        present, counts = arrays.count_classes(data.codes, None)
        rule = coded_rule(self.rule, data.names)
        if rule is not None:
            rule_in_labels(rule, classes.tolist())  # Refuses a rule of other classes.
        if self.is_fitted:
            return self._fitted(data, classes, rule and restricted(rule, present.tolist()))

        model, nugget = self.whole, self._saved_nugget(data) if self.nugget is None else self.nugget
        if model is None:
            proportions: Sequence[float] | np.ndarray | None = self.proportions
            if proportions is None:
                classes, proportions = present, counts / counts.sum()
            if rule is None:
                model = DGUM(len(classes), Matern(**self.matern), proportions=proportions)
            else:
                rule = rule_in_labels(restricted(rule, classes.tolist()), classes.tolist())
                model = Plurigaussian(rule, Matern(**self.matern), proportions)
        chosen = Chosen(model, classes, nugget)
        if isinstance(data, GappyMap) or self._covariates(data) is None or len(present) < 2:
            return chosen
        # What the covariates add is judged against the field that the data themselves support.
        with silenced(FitWarning):
            trend = self._fit_points(data, None)[1]
        trend = trend and trend.among(np.searchsorted(classes, present), model.proportions)
        return chosen._replace(trend=trend, covariates=_names_in(trend, data))

    def with_nugget(
        self, work: Callable[[float], Result], nugget: float | None
    ) -> tuple[Result, float]:
        """Do the work with the chosen nugget, and again with more if it must be and may be.

        Returns the result, and the nugget that gave it.
        """
        nugget = nugget or 0.0
        try:
            return work(nugget), nugget
        except RoughDataError:
            if self.nugget is not None or nugget >= _FALLBACK_NUGGET:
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

    def _saved_nugget(self, data: Observations) -> float:
        """With the axis of its wells among the data's."""
        if not self.saved or not self.saved.nugget:
            return 0.0
        along, axes = getattr(self.saved.nugget, "along", None), self.saved.axes
        if along is not None and axes:
            along = data.axes.index(axes[along][-1]) if axes[along][-1] in data.axes else None
        return Microscale(self.saved.nugget, along)

    def _fitted(self, data: Observations, classes: np.ndarray, rule: Nested | None) -> Chosen:
        if isinstance(data, GappyMap):
            fit, trend = self._fit_map(data, rule, self._is_stretched(data)), None
        else:
            fit, trend = self._fit_points(data, rule)
        # A nugget that the fit has held comes back as part of the model.
        model, nugget = fit.model, fit.nugget or self.nugget or 0.0
        if isinstance(model, DGUM):
            assert isinstance(model.covariance, Covariance)
            covariance, proportions = self._as_stated(model.covariance), self.proportions
            if proportions is None:
                classes, proportions = fit.classes, model.proportions.tolist()
            model = DGUM(len(classes), covariance, proportions=proportions)
        elif self.proportions is None or len(fit.classes) < len(classes):
            classes = fit.classes
        else:
            model = Plurigaussian(model.rule, model.covariance, self.proportions)
        return Chosen(model, classes, nugget, trend, _names_in(trend, data), fit)

    def _as_stated(self, covariance: Covariance) -> Covariance:
        """With the user's values in place of the fitted ones."""
        if isinstance(covariance, Matern):
            return replace(covariance, **self.matern)
        factor = self.matern.get("sigma", covariance.sigma) / covariance.sigma
        return Sum([replace(term, sigma=term.sigma * factor) for term in covariance.terms])

    def _is_stretched(self, data: Observations) -> bool:
        # Layers are far thinner than they are wide.
        is_layered = "z" in data.axes and len(data.axes) > 1
        return is_layered if self.stretched is None else self.stretched

    def _covariates(self, data: ScatteredPoints) -> np.ndarray | None:
        """Their values at the points, if they are to be used.

        Rasters are used because the user named them. The depth comes unasked, so it is left alone
        once the user has set a part of the model, unless a saved fit had used it.
        """
        if not data.covariates or self.proportions is not None:
            return None
        is_free = self.is_fitted and "nu" not in self.matern
        if is_free or data.covariates.n_bands or (self.saved and self.saved.covariates):
            return data.covariates.at(data.points)
        return None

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

    def _fit_points(self, data: ScatteredPoints, rule: Nested | None) -> tuple[Fit, Trend | None]:
        remedy = f"pass {keyword('kappa')}"
        if self.kind == "plurigaussian" and rule is None:
            remedy += f" and {keyword('rule')}"
        nu, covariates = self.matern.get("nu") if self.is_fitted else None, self._covariates(data)
        return fit_scattered(
            data.points,
            data.codes,
            nu=nu,
            stretched=self._is_stretched(data),
            form="single" if nu is not None and covariates is None else "auto",
            model=self.kind if self.is_fitted else "dgum",
            rule=rule,
            rows=data.rows,
            nugget=self.nugget if nu is None else self.nugget or 0.0,
            covariates=covariates,
            wording=Wording(data.axes, remedy, f"leave out {keyword('nu')}"),
        )


def _names_in(trend: Trend | None, data: Observations) -> list[str]:
    if trend is None or isinstance(data, GappyMap) or data.covariates is None:
        return []
    return [data.covariates.names[index] for index in trend.used]


def _half_distance(nu: float) -> float:
    """Where the correlation has fallen to a half, if κ is 1."""
    correlation = Matern(1.0, nu)
    return optimize.brentq(lambda distance: correlation(distance) - 0.5, 0, 10 + nu)
