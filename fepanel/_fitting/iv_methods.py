"""LIML and two-step GMM, each as a step from the fit by two-stage least squares.

The work is in the orthonormal basis of the projected regressors, where the matrix that 2SLS inverts is the identity.
"""

import dataclasses
from numbers import Real
from typing import Any, Literal, NamedTuple, Self, get_args

import numpy as np

from fepanel._algebra.least_squares import Basis, LinearFit, is_perfect_fit, sum_of_squares
from fepanel._algebra.partial import Partialled
from fepanel._algebra.reduced_form import ReducedForm
from fepanel._boundary import check_choice
from fepanel._fitting.assemble import INSTRUMENTED
from fepanel._fitting.iv import Stages
from fepanel._fitting.linear import Linear, linear_parts
from fepanel._fitting.options import Settings
from fepanel._results import LinearResult
from fepanel._results.instruments.weak import bare_sandwich, whitened
from fepanel._results.iv import EfficientGMMResult, IVResult, LIMLResult
from fepanel._support import Array, retract, withheld
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import IID
from fepanel.vcov._given import GivenMatrix

IVMethodName = Literal["2sls", "liml", "gmm"]


class IVMethod(NamedTuple):
    """The `iv_method=` and `fuller=` of one call."""

    name: str = "2sls"
    fuller: float = 0.0

    @classmethod
    def of(cls, name: Any, fuller: Any) -> Self:
        """Check the two keywords."""
        check_choice("iv_method", name, get_args(IVMethodName))
        if isinstance(fuller, bool) or not isinstance(fuller, Real) or not 0 <= float(fuller) < np.inf:
            raise OptionError(f"fuller must be a number of at least 0, usually 1 or 4; not {fuller!r:.60}.")
        if fuller and name != "liml":
            raise OptionError('fuller= modifies LIML. Pass iv_method="liml" too.')
        return cls(name, float(fuller))

    def require_default(self, reason: str) -> None:
        """Refuse any method but 2SLS."""
        if self.name != "2sls":
            raise OptionError(f'iv_method="{self.name}" {reason}.')


def iv_result(stages: Stages, columns: Partialled, settings: Settings, method: IVMethod) -> IVResult:
    """Give the result of the chosen estimator. Its tests of the instruments are those of 2SLS."""
    second, first, form = stages
    firsts = {name: LinearResult(*parts) for name, parts in first.items()}
    if method.name == "2sls":
        return IVResult(*second, _first_stage=firsts, _excluded=form)
    step = _CoefficientStep(stages, columns, settings, method.name == "gmm")
    if method.name == "gmm":
        return EfficientGMMResult(*step.gmm(), _first_stage=firsts, _excluded=form)
    is_perfect = is_perfect_fit(second.squares.ssr, second.squares.total_ss)
    kappa = (1.0 if is_perfect else form.liml_kappa()) - method.fuller / form.df
    label = f"Fuller ({method.fuller:g})" if method.fuller else "LIML"
    fitted, resid = step.k_class(kappa, label), second.core.kept_regression("feols").resid
    return LIMLResult(*fitted, _first_stage=firsts, _excluded=form, kappa=kappa, _two_stage_resid=resid)


class _CoefficientStep:
    """Moves the coefficients of a fit by 2SLS."""

    def __init__(self, stages: Stages, columns: Partialled, settings: Settings, is_gmm: bool) -> None:
        self._is_gmm = is_gmm
        self._core, self._columns, self._settings = stages.second.core, columns, settings
        self._form: ReducedForm = stages.excluded
        self._fit, self._first = (
            self._core.kept_regression("feols"),
            [stage.core.kept_regression("feols") for stage in stages.first.values()],
        )
        self._to_coef = self._fit.loading
        self._to_slopes = self._to_coef[[self._core.names.index(name) for name in self._form.endogenous]]

    def k_class(self, kappa: float, label: str) -> Linear:
        """Solve X'(I - kappa (I - P))(y - Xb) = 0."""
        left = self._form.unexplained[:, 1:] @ self._to_slopes
        hessian = np.eye(left.shape[1]) - (kappa - 1) * left.T @ left
        if np.linalg.eigvalsh(hessian)[0] <= 1e-12:
            raise EstimationError("LIML has no finite estimate here. Pass fuller=1, or use fp.anderson_rubin.")
        bread = np.linalg.inv(hessian)
        retract(self._core.estimate.notes)
        step = bread @ left.T @ self._form.unexplained[:, 0] * (1 - kappa)
        return self._moved(step, self._fit.basis, bread, self._settings, label)

    def gmm(self) -> Linear:
        """Weigh the moments by the inverse of their covariance under the residuals of 2SLS."""
        fit, first, covariance = self._fit, self._first[0], self._settings.covariance
        if isinstance(covariance, IID):
            return self._moved(np.zeros(fit.n_coef), fit.basis, np.eye(fit.n_coef), self._settings, "GMM")
        if isinstance(covariance, GivenMatrix):
            raise OptionError('iv_method="gmm" takes its weights from the covariance, so name one, such as "hetero".')
        size = len(first.basis)
        meat = bare_sandwich(covariance, dataclasses.replace(first, _to_coef=np.eye(size)), fit.resid)
        instruments = whitened(np.eye(size), meat)
        slopes = instruments @ (first.basis if fit.weights is None else first.basis * fit.weights) @ fit.basis.T
        bread = np.linalg.inv(slopes.T @ slopes)
        step = bread @ slopes.T @ instruments @ (first.basis @ fit.weighted_resid)
        basis = slopes.T @ instruments @ first.basis
        core, squares = self._moved(step, basis, bread, self._settings._replace(covariance=IID()), "GMM")
        # With these scores the sandwich collapses to the bread, times the covariance's own factor.
        scores = dataclasses.replace(core.kept_regression("feols"), resid=fit.resid)
        with withheld():
            matrix = covariance.estimate(scores).matrix
        estimate = dataclasses.replace(self._core.estimate, matrix=(matrix + matrix.T) / 2, check=None)
        shown = tuple("hansen" if name == "sargan" else name for name in core.info.fitstats)
        core = dataclasses.replace(core, info=dataclasses.replace(core.info, fitstats=shown), covariance=covariance)
        return Linear(dataclasses.replace(core, estimate=estimate, fit=scores), squares)

    def _moved(self, step: Array, basis: Array, bread: Array, settings: Settings, label: str) -> Linear:
        core, fit = self._core, self._fit
        resid = fit.resid - step @ fit.basis
        for change, stage in zip(self._to_slopes @ step, self._first, strict=True):
            resid -= change * stage.resid
        solution = LinearFit(
            core.names,
            core.collinear,
            core.coef + self._to_coef @ step,
            resid,
            sum_of_squares(resid, fit.weights),
            Basis(np.arange(step.size), basis, self._to_coef, bread),
        )
        design = core.kept_design("feols")
        # GMM's weights come from the covariance, which a bootstrap would replace.
        traits = dataclasses.replace(INSTRUMENTED, resamples=not self._is_gmm)
        moved, squares = linear_parts(design, solution, self._columns, settings, estimator=label, traits=traits)
        info = dataclasses.replace(moved.info, fitstats=core.info.fitstats)
        return Linear(dataclasses.replace(moved, info=info, stats=core.stats), squares)
