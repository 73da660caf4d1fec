"""The public calls: fepois, feglm and fenegbin."""

from collections.abc import Sequence
from typing import Any

from fepanel._algebra.partial import partial_out
from fepanel._boundary import check_fraction, check_integer
from fepanel._data import Factor, IndexSpec, TimeStep
from fepanel._design import Design
from fepanel._estimators.glm.families import Family, NegativeBinomial, Poisson
from fepanel._estimators.glm.fit import fit_glm
from fepanel._estimators.glm.links import FamilyName, LinkName, family_of
from fepanel._estimators.glm.maximise import Limits
from fepanel._estimators.glm.result import GaussianResult
from fepanel._fitting.absorbed import Prepared, fit_designs, plan_designs
from fepanel._fitting.estimator import estimator
from fepanel._fitting.linear import fit_ols, net_outcome
from fepanel._fitting.options import FixefRm, Options, Settings, WeightsType
from fepanel._formula import parse_models
from fepanel._results import Fitted, Result
from fepanel._rows import thread_limit
from fepanel._rows.deferred import sources_of
from fepanel._support import Array, counted, warn
from fepanel.errors import DataWarning, OptionError
from fepanel.vcov import SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec


@estimator(own_plan=True)
def fepois(
    formula: str,
    data: Any,
    vcov: VcovSpec = None,
    *,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    offset: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    index: IndexSpec = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
    fixef_rm: FixefRm = "perfect_fit",
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    glm_tol: float = 1e-8,
    glm_iter: int = 100,
    nthreads: int | None = None,
    lean: bool = False,
) -> Fitted:
    """Fit E[y] = exp(Xb + fixed effects + offset) by Poisson (pseudo-)maximum likelihood.

    The outcome need not be a whole number. With W the weights times the means, the "iid" covariance is
    (X'WX)^-1 (N-1)/(N-K), which assumes that the variance equals the mean; any robust one does not. Tests are by z.
    Groups whose outcome is all zero are dropped, and so are rows that a combination of regressors and effects
    predicts perfectly (separation), with a warning that names it. No convergence raises ConvergenceError.

    The iteration stops when the weighted root mean square of the change in the linear predictor is below `glm_tol`,
    and may take `glm_iter` steps. The other keywords are those of `feols`.

    Example:
        >>> m = fp.fepois("invest ~ log(value) | firm + year", fp.datasets.grunfeld(), vcov="cluster")
        >>> m.coef().round(2).to_dict()
        {'log(value)': 0.58}
    """
    return _estimate(formula, data, Poisson(), Options.of("fepois", locals()), _limits(glm_tol, glm_iter))


@estimator(own_plan=True)
def feglm(
    formula: str,
    data: Any,
    family: FamilyName = "gaussian",
    vcov: VcovSpec = None,
    *,
    link: LinkName | None = None,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    offset: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    index: IndexSpec = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
    fixef_rm: FixefRm = "perfect_fit",
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    glm_tol: float = 1e-8,
    glm_iter: int = 100,
    nthreads: int | None = None,
    lean: bool = False,
) -> Fitted:
    """Fit E[y] = F(Xb + fixed effects + offset) by maximum likelihood.

    | `family` | variance | `link`, the default first |
    |---|---|---|
    | "binomial", or "logit" or "probit" for that link | mu (1 - mu) | "logit", "probit", "cloglog" |
    | "quasibinomial" | phi mu (1 - mu) | the same |
    | "poisson", "quasipoisson" | mu, phi mu | "log" |
    | "gamma" | phi mu^2 | "inverse", "log" |
    | "gaussian" | phi | "identity", "log" |

    A binomial outcome lies between 0 and 1; groups where it is all 0 or all 1 are dropped. Covariances use the
    expected information, and tests are by z. Under "iid" it is scaled by phi, Pearson's chi-squared over N - K.
    With few rows to each effect, logit and probit slopes are biased (the incidental parameter problem).
    All else is as in `fepois`.

    Example:
        >>> m = fp.feglm("I(invest > 50) ~ log(value) | year", fp.datasets.grunfeld(), family="logit")
        >>> bool(m.predict().between(0, 1).all())
        True
    """
    options = Options.of("feglm", locals())
    return _estimate(formula, data, family_of(family, link), options, _limits(glm_tol, glm_iter))


@estimator(own_plan=True)
def fenegbin(
    formula: str,
    data: Any,
    vcov: VcovSpec = None,
    *,
    cluster: ClusterSpec = None,
    ssc: SmallSample | str | None = None,
    weights: Any = None,
    weights_type: WeightsType = "analytic",
    offset: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    index: IndexSpec = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
    fixef_rm: FixefRm = "perfect_fit",
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    glm_tol: float = 1e-8,
    glm_iter: int = 100,
    nthreads: int | None = None,
    lean: bool = False,
) -> Fitted:
    """Fit a negative binomial model: mean mu = exp(Xb + fixed effects + offset), variance mu + mu^2 / theta.

    The result has `theta`, which K counts. Covariances use the expected information, in which theta is orthogonal
    to the slopes; tests are by z. An outcome with no overdispersion raises EstimationError. All else is as in `fepois`.

    Example:
        >>> m = fp.fenegbin("round(invest) ~ log(value) | year", fp.datasets.grunfeld())
        >>> round(m.theta, 1)
        3.0
    """
    return _estimate(formula, data, NegativeBinomial(), Options.of("fenegbin", locals()), _limits(glm_tol, glm_iter))


def _limits(glm_tol: float, glm_iter: int) -> Limits:
    return Limits(check_fraction("glm_tol", glm_tol), check_integer("glm_iter", glm_iter, 1))


def _estimate(formula: str, data: Any, family: Family | None, options: Options, limits: Limits) -> Fitted:
    """Fit every model of a call."""
    models = parse_models(formula)[0]
    if models[0].endogenous:
        raise OptionError(
            f"{options.function} does not fit instrumental variables. Use feols, or add a first-stage residual as a "
            "regressor."
        )

    def perfect_fit(y: Array, groupings: Sequence[Factor]) -> Array | None:
        assert family is not None
        family.check(y, models[0].outcome.name if len({m.outcome for m in models}) == 1 else "An outcome")
        return family.perfect_groups(y, groupings)

    def fit(ready: Prepared) -> Result:
        if family is None:
            return _fit_gaussian(*ready)
        _warn_unwanted_removal(ready.design, options.fixef_rm)
        return fit_glm(ready.design, family, ready.settings, limits, options.drop_singletons)

    with thread_limit(options.nthreads):
        return fit_designs(plan_designs(formula, data, options, perfect_fit if family else None), fit, options)


def _warn_unwanted_removal(design: Design, fixef_rm: str) -> None:
    if fixef_rm != "perfect_fit" and (count := design.sample.dropped.get("perfect fit")):
        warn(
            f"Dropped {counted(count, 'row')} in groups that are fitted perfectly, despite fixef_rm={fixef_rm!r}: "
            "their effects are infinite, and they say nothing about the slopes.",
            DataWarning,
        )


def _fit_gaussian(design: Design, settings: Settings) -> GaussianResult:
    columns = partial_out(design, [net_outcome(design), *sources_of(design.x.columns)], settings.stopping, coded=True)
    return GaussianResult(*fit_ols(design, columns, settings, "Gaussian", z_tests=True))
