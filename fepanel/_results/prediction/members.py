"""The members of a result that rest on Xb: residuals, fitted values, predictions and the effects."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, get_args, overload

import numpy as np
import pandas as pd

from fepanel._boundary import check_choice, check_flag
from fepanel._design import Matrix
from fepanel._results.hypothesis import check_level
from fepanel._results.mean import Mean
from fepanel._results.prediction.intervals import check_no_effects, with_errors
from fepanel._results.prediction.row_members import RowMembers
from fepanel._support import Array

if TYPE_CHECKING:
    from fepanel._results.prediction.effects import FixedEffects

ResidualType = Literal["response", "pearson", "deviance"]
Interval = Literal["confidence", "prediction"]


class Predictions(RowMembers):
    """A part of `Result`."""

    def resid(self, type: ResidualType = "response") -> pd.Series:
        """Give the residuals on the data's own index, with NaN in the rows not used.

        "response" is y - mu; "pearson" is that times sqrt(w / V(mu)); "deviance" is the signed root of the row's
        weighted deviance. In least squares the last two are both sqrt(w) (y - mu).
        """
        check_choice("type", type, get_args(ResidualType))
        design, resid = self._core.kept_design("resid"), self._resid("resid")
        if type != "response":
            squares = self._unit_squares(type)
            resid = np.sign(resid) * np.sqrt(squares if design.weights is None else squares * design.weights)
        return design.sample.spread(resid, "resid")

    def fitted(self) -> pd.Series:
        """Give the fitted values, effects included, on the data's own index, with NaN in the rows not used."""
        design = self._core.kept_design("fitted")
        return design.sample.spread(design.y - self._resid("fitted"), "fitted")

    @overload
    def predict(self, newdata: Any = None, *, type: str = "response") -> pd.Series: ...
    @overload
    def predict(
        self,
        newdata: Any = None,
        *,
        type: str = ...,
        se_fit: bool = ...,
        interval: Interval | None = ...,
        level: float = ...,
    ) -> pd.DataFrame: ...
    def predict(
        self,
        newdata: Any = None,
        *,
        type: str = "response",
        se_fit: bool = False,
        interval: Interval | None = None,
        level: float = 0.95,
    ) -> Any:
        """Predict for new data, on its index; with none, give the fitted values.

        `type="link"` is Xb + effects + offset, which is also the "response" but in a GLM. A level that the fit did
        not see, or a cell that it cannot determine, gives NaN and a warning.

        With `se_fit` or an `interval`, it gives a frame of `fit` and `se_fit` = sqrt(x'Vx), under the model's
        covariance; absorbed effects have none. `interval="confidence"` adds `conf_low` and `conf_high` on the df of
        the tests, made for the link and then transformed. "prediction" adds SSR/(N-K) to x'Vx, in least squares.
        """
        check_choice("interval", interval, (None, *get_args(Interval)))
        level, mean = check_level(level), self._mean(type)
        if check_flag("se_fit", se_fit) or interval:
            check_no_effects(self._core)
            noise = self._error_variance() if interval == "prediction" else 0.0
            return with_errors(self._core, newdata, self._predicted(newdata), mean, level if interval else None, noise)
        eta = self._predicted(newdata)
        with np.errstate(over="ignore"):
            return pd.Series(np.array(mean.value(eta.to_numpy())), eta.index, name=eta.name, copy=False)

    def fixef(self) -> dict[str, pd.Series]:
        """Give the estimated effects by level, such that Xb + effects + residual = y.

        The first effect holds the constant; each later one is zero at its first level in each connected set.
        """
        if not self._core.kept_structure("fixef").effects:
            self._core.refuse("fixef", "it absorbs no effects")
        return self._fixed_effects.series()

    def _unit_squares(self, type: str) -> Array:
        """Give the squares of the Pearson or deviance residuals, before weights."""
        self._core.refuse(f'resid(type="{type}")', "it is for least squares and GLMs. Use resid()")

    def _error_variance(self) -> float:
        self._core.refuse('interval="prediction"', 'it is for least squares. Use interval="confidence"')

    def _mean(self, type: str) -> Mean:
        means = {"response": Mean(), "link": Mean(), **self._core.means}
        check_choice("type", type, means)
        return means[type]

    def _predicted(self, newdata: Any) -> pd.Series:
        """Predict on the scale of Xb."""
        if newdata is not None:
            return self._linear_prediction(newdata)
        if self._has_only_a_mean:
            return self._core.kept_design("predict").sample.spread(self._linear_predictor(), "fitted")
        return self.fitted()

    @property
    def _has_only_a_mean(self) -> bool:
        return self._core.resid is None and bool(self._core.means)

    def _resid(self, member: str) -> Array:
        if self._has_only_a_mean:
            return np.asarray(self._core.kept_design(member).y - self._mean("response").value(self._linear_predictor()))
        return self._core.kept_resid(member)

    def _slope_part(self, x: Matrix, n_rows: int) -> Array:
        """Give Xb."""
        return x.times(dict(zip(self._core.names, self._core.coef, strict=True)), n_rows)

    def _linear_predictor(self) -> Array:
        """Give Xb + effects + offset on the rows used."""
        design = self._core.kept_design("fixef")
        if self._has_only_a_mean and not design.effects:
            return self._slope_part(design.x, design.y.size) + (0.0 if design.offset is None else design.offset)
        return design.y - self._core.kept_resid("fixef")

    @cached_property
    def _fixed_effects(self) -> "FixedEffects":
        from fepanel._results.prediction.effects import recover

        design = self._core.kept_design("fixef")
        summed = self._linear_predictor() - self._slope_part(design.x.joined(design.endogenous), design.y.size)
        return recover(design, summed if design.offset is None else summed - design.offset, self._core.stopping)

    def _linear_prediction(self, newdata: Any) -> pd.Series:
        design = self._core.kept_structure("predict")
        new = design.recipe.replay(newdata)
        with np.errstate(invalid="ignore"):
            values = self._slope_part(new.x, new.sample.n_rows) + new.offset
            if design.effects:
                values += self._fixed_effects.on_rows(new)
        # A removed regressor has no slope, but a row that lacks it is as incomplete as any other.
        complete = new.x.complete_rows(new.sample.n_rows)
        if self._core.collinear:
            from fepanel._results.prediction.determined import undetermined_rows

            with np.errstate(invalid="ignore"):
                complete = complete & ~undetermined_rows(self._core, new, complete & np.isfinite(values))
        values[~complete] = np.nan
        return pd.Series(values, new.sample.frame.index.copy(), name="predicted", copy=False)
