"""The result that every estimator returns."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from fepanel._boundary.guards import working_on
from fepanel._results import statistics
from fepanel._results.coefficients import Coefficients
from fepanel._results.core import Core
from fepanel._results.hypothesis import HypothesisTest
from fepanel._results.info import ModelInfo
from fepanel._results.maketables import MaketablesMembers
from fepanel._results.prediction.members import Predictions
from fepanel._results.refit.call import Call
from fepanel._results.saving import SavedParts, save_models
from fepanel._results.summary import Facts, Summary, summarise
from fepanel._rows import current_limit, thread_limit
from fepanel._support import listing, suggestion, withheld
from fepanel.errors import FepanelError, OptionError
from fepanel.vcov import Bootstrap, Covariance, Fit, SmallSample
from fepanel.vcov._base import Defaults
from fepanel.vcov._draws import Draws
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._resolve import (
    ClusterSpec,
    VcovSpec,
    defaults_of,
    estimate_covariance,
    is_bootstrap,
    is_function,
    resolve,
)
from fepanel.vcov._small_sample import small_sample


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(MaketablesMembers, Coefficients, Predictions):
    """A fitted model. It is immutable, can be saved or pickled, and is not affected by later edits to the data.

    Example:
        >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())
        >>> m.with_vcov("cluster").tidy().round(3)  # doctest: +NORMALIZE_WHITESPACE
                 estimate  std_error  statistic  p_value  conf_low  conf_high
        value        0.11      0.015      7.289      0.0     0.076      0.144
        capital      0.31      0.052      5.909      0.0     0.193      0.427
    """

    # A subclass adds a fit statistic with a method `_stat_<name>`, or with an entry of the core's `stats`.
    _core: Core = field(kw_only=False)
    _call: Call | None = None
    _NOT_KEPT: ClassVar[tuple[str, ...]] = ()
    """The fit statistics that cost too much to compute unasked for a lean result."""

    @property
    def nobs(self) -> int:
        """The number of observations used."""
        return self._core.nobs

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows removed, by reason."""
        return dict(self._core.dropped)

    @property
    def collinear(self) -> list[str]:
        """The names of the regressors that were removed as absorbed or collinear."""
        return list(self._core.collinear)

    @property
    def info(self) -> ModelInfo:
        """The estimator, outcome, effects, covariance and caveats, for tables and reports."""
        estimate = self._core.estimate
        return dataclasses.replace(
            self._core.info,
            effects=dict(self._core.info.effects),
            vcov=estimate.label,
            clusters=dict(estimate.clusters),
            df=tuple(np.ravel(estimate.df).tolist()) if np.ndim(estimate.df) else float(estimate.df),
            notes=tuple(map(str, self._core.info.notes + estimate.notes + self._core.cluster_notes)),
        )

    def with_vcov(
        self, spec: VcovSpec = None, ssc: SmallSample | str | None = None, *, cluster: ClusterSpec = None
    ) -> Self:
        """Give the same fit under another covariance or other small-sample rules.

        What is not given stays as it is. The rows stay too, so a cluster column must be complete on them.
        A matrix is used as it is; a function is called with the fit under "iid", and returns one. Both are about
        the coefficients before any are averaged. Only "bootstrap" refits.
        """
        core, call = self._core, self._call and self._call.under(spec, ssc, cluster)
        keeps_draws = spec is None and cluster is None and core.draws is not None
        if not (keeps_draws or is_bootstrap(spec)):
            return with_call(self._with_vcov(spec, ssc, cluster), call)
        if ssc is not None:
            raise OptionError("The bootstrap has no small-sample factor. Leave out ssc=, or name another covariance.")
        if keeps_draws:
            return self
        from fepanel._results.refit.bootstrap import bootstrap_draws

        bootstrap = resolve(
            spec, cluster, Defaults(None, ()), None if core.design is None else core.design.sample.frame
        )
        draws = bootstrap_draws(core, self._call, cast("Bootstrap", bootstrap), recorded_by, self._recorded())
        return with_call(self._bootstrapped(draws), call)

    def update(self, formula: str | None = None, **keywords: Any) -> Any:
        """Fit the model again with changes. In the formula `.` stands for the old part, and `- x` removes a term.

        Parts and keywords that are not given stay, and so does the data as it was at the fit. A lean result needs
        `data=`. A new `vcov` replaces an old `cluster`, and the other way round.

        Example:
            >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld())
            >>> m.update(". ~ . + capital | . + year", cluster="firm").info.formula
            'invest ~ value + capital | firm + year'
        """
        if self._call is None:
            self._core.refuse("update", "it is derived from a fit, or was loaded. Update the model that it came from")
        return self._call.refit(formula, keywords)

    def aggregate(self, by: str | Mapping[str, str] = "att") -> "Result":
        r"""Give the same fit with some coefficients averaged, each weighted by its nonzero rows or their weights.

        `{"late": pattern}` averages those that a regular expression finds, and `r"(tier)::(\d)"` those that agree in
        its groups. With `sunab` a pattern sees the cells, and `by` may be "att" (one average from treatment on),
        "cohort" (the same for each cohort), "period" or "none".

        Example:
            >>> df = fp.datasets.investment()
            >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 2005, 1: 2010, 2: 9999})
            >>> m = fp.feols("I ~ sunab(start, year) | firm + year", df, vcov="cluster")
            >>> list(m.aggregate("cohort").coef().index)
            ['cohort::2005', 'cohort::2010']
        """
        return with_call(self._averaged(by), self._call and self._call.averaged(by))

    def estimate(self, expressions: str | Sequence[str] | Mapping[str, str]) -> "Result":
        """Estimate functions of the coefficients by the delta method: the covariance is J V J', on the model's df.

        Give one expression, a list, or a dict by name. Coefficients are written as in `wald`, with numbers,
        + - * / ^, exp, log and sqrt.

        Example:
            >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())
            >>> m.estimate({"ratio": "value / capital"}).coef().round(3).to_dict()
            {'ratio': 0.355}
        """
        from fepanel._results.derived.delta import functions_of

        return Result(functions_of(self._core, self.info, expressions))

    def margins(
        self,
        variables: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        type: str = "response",
    ) -> "Result":
        """Give the average effect of columns of the data on the outcome's mean, through every term that they are in.

        It is the derivative for numbers, the change from 0 to 1 for a dummy, and that from the reference for each
        level of a factor. `at={"z": [1, 2]}` first sets columns in every row. Errors are the delta method's, over
        the slopes and the absorbed effects, on the model's df. `type` chooses the scale, as in `predict`.

        Example:
            >>> m = fp.feols("invest ~ value + value^2 + capital | firm", fp.datasets.grunfeld())
            >>> list(m.margins("value", at={"value": [500, 2000]}).coef().index)
            ['value at value=500', 'value at value=2000']
        """
        return self._margins(variables, at, type)

    def _margins(self, variables: Any, at: Any, type: str) -> "Result":
        from fepanel._results.derived.margins.average import average_effects

        self._core.kept_design("margins")
        if not self._core.means:
            self._core.refuse("margins", "it has no one mean function. Use estimate for a function of the slopes")
        mean, info = self._mean(type), self.info
        if type != "response":  # So that a table tells two scales of one model apart.
            info = dataclasses.replace(info, estimator=f"{info.estimator}, {type} scale")
        return Result(average_effects(self._core, info, mean, self._linear_predictor, variables, at))

    def decompose(self, name: str, groups: Mapping[str, str | Sequence[str]] | None = None) -> "Result":
        """Split the change in a coefficient among the controls that cause it, by Gelbach's method.

        The short model leaves out the `groups`, by default each other slope. A group's part is the coefficient on
        `name` when its regressors times their coefficients are regressed on the short model. The parts sum to the
        short coefficient less this model's. Errors follow the model's covariance and df, with "iid" read as "hetero".

        Example:
            >>> m = fp.feols("invest ~ value + capital | firm", fp.datasets.grunfeld())
            >>> list(m.decompose("value").coef().index)
            ['capital', 'total']
        """
        from fepanel._results.derived.gelbach import decomposition

        return Result(decomposition(self._core, self.info, name, groups))

    def fitstat(self, name: str) -> Any:
        """Give a fit statistic, such as "r2", "wr2", "rmse" or "ll", or a test such as "wald".

        After a test's name, ".stat" or ".p" gives its statistic or p-value as a number.
        """
        name, part = statistics.split_name(name)
        value = self._statistic(name)
        return value if part is None else statistics.part_of(value, part, name)

    def _statistic(self, name: str) -> Any:
        known = self._fitstat_names()
        if not isinstance(name, str) or name not in known:
            raise OptionError(
                f"This model has no fit statistic {name!r}.{suggestion(name, known)} It has {', '.join(known)}."
            )
        value = self._core.stats[name] if name in self._core.stats else getattr(self, f"_stat_{name}")()
        return dict(value) if isinstance(value, dict) else value

    def summary(self) -> Summary:
        """Give the printed summary: the sample, the covariance, the coefficients and the fit."""
        shown = {}
        for name in self._summary_statistics():
            with suppress(FepanelError):  # A statistic may not exist under this covariance.
                shown[name] = self.fitstat(name)
        return summarise(self.info, self.tidy(), self._facts(), shown)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates and statistics, but no rows, to a .json file that `fp.load` reads in any later release.

        If that fails, an old file is unchanged.
        """
        save_models(path, [self], False, saved_parts_of)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _repr_markdown_(self) -> str:
        return self.summary()._repr_markdown_()

    def _summary_statistics(self) -> tuple[str, ...]:
        return self._core.info.fitstats

    def _saved_parts(self) -> SavedParts:
        members = [name for name in dir(self) if not name.startswith("_") and not hasattr(Result, name)]
        return SavedParts(self._core, self._facts(), self._fitstat_names(), self._summary_statistics(), members)

    def _marked(self, sample: str | None, notes: Sequence[str]) -> Self:
        return with_core(self, self._core.marked(sample, notes))

    def _facts(self) -> Facts:
        """List the lines above the coefficients; a subclass adds its own."""
        dropped = ", ".join(f"{count:,} {reason}" for reason, count in self._core.dropped.items())
        facts = [("Observations", f"{self.nobs:,}" + (f" (rows dropped: {dropped})" if dropped else ""))]
        removed = [("Removed as collinear", listing(self._core.collinear, 12))] if self._core.collinear else []
        return [*facts, *removed, *self._core.facts]

    def _with_vcov(self, spec: VcovSpec, ssc: SmallSample | str | None, cluster: ClusterSpec) -> Self:
        core, design = self._core, self._core.kept_structure("with_vcov")
        if core.fit is None or core.covariance is None:
            core.refuse("with_vcov", 'it has one covariance, its own, besides "bootstrap"')
        if callable(spec) and is_function(spec) and cluster is None:
            spec = GivenMatrix.of(spec(self.with_vcov("iid", ssc)))
        defaults = defaults_of(design.formula, design.sample.index)
        frame = None if core.on_partitions else design.sample.frame
        covariance = core.covariance if spec is None and cluster is None else resolve(spec, cluster, defaults, frame)
        return self._under(
            covariance, core.fit if ssc is None else dataclasses.replace(core.fit, ssc=small_sample(ssc))
        )

    def _under(self, covariance: Covariance, fit: Fit) -> Self:
        estimate = estimate_covariance(covariance, fit)
        core = dataclasses.replace(self._core, estimate=estimate, covariance=covariance, fit=fit, draws=None)
        return with_core(self, core)

    def _recorded(self) -> dict[str, float]:
        """Give the estimates that a refit on other rows is asked for."""
        core = self._core.fitted
        return dict(zip(core.names, core.coef, strict=True)) | {f"({name})": x for name, x in core.ancillary.items()}

    def _bootstrapped(self, draws: Draws) -> Self:
        core = self._core
        estimate = draws.coefficients(core.names, core.fit, core.estimate)
        return with_core(self, dataclasses.replace(core, estimate=estimate, covariance=draws.bootstrap, draws=draws))

    def _fitstat_names(self) -> list[str]:
        computed = [name.removeprefix("_stat_") for name in dir(type(self)) if name.startswith("_stat_")]
        return list(dict.fromkeys([*self._core.stats, *computed]))

    def _stat_n(self) -> int:
        return self.nobs

    def _stat_my(self) -> float:
        return statistics.outcome_mean(self._core)

    def _stat_g(self) -> int:
        return statistics.effective_size(self._core)

    def _stat_cor2(self) -> float:
        return statistics.squared_correlation(self._core, self.fitted().to_numpy())

    def _stat_wald(self) -> HypothesisTest:
        with withheld():  # The test keeps its notes, and the fit has warned already.
            return self.wald()

    def _lean(self) -> Self:
        """Compute the fit statistics now, and let go of everything that has a value for each row."""
        stats = {}
        for name in (name for name in self._fitstat_names() if name not in self._NOT_KEPT):
            with suppress(FepanelError):
                stats[name] = self.fitstat(name)
        return with_core(self, dataclasses.replace(self._core.without_rows(), stats=stats))

    def _averaged(self, by: Any) -> "Result":
        return averaged_by(self, by)


# These functions are the package's only ways into a result.
AnyResult = TypeVar("AnyResult", bound=Result)


def core_of(result: Result) -> Core:
    """Give the parts of a result."""
    return result._core  # noqa: SLF001


@working_on.register
def _within_its_threads(result: Result) -> AbstractContextManager[None]:
    nthreads = core_of(result).nthreads
    return nullcontext() if nthreads is None or current_limit() else thread_limit(nthreads)


@singledispatch
def averaged_by(result: object, by: Any) -> Result:
    """Average some coefficients. The kind of result that this gives stands on `Result`, and so registers itself."""
    raise NotImplementedError


def with_call(result: AnyResult, call: Call | None) -> AnyResult:
    """Give the result with the call that `update` makes again."""
    return dataclasses.replace(result, _call=call)


def with_core(result: AnyResult, core: Core) -> AnyResult:
    """Give the same kind of result around another core."""
    return dataclasses.replace(result, _core=core)


def made_lean(result: AnyResult) -> AnyResult:
    """Give the result with its fit statistics computed, and nothing that has a value for each row."""
    lean, call = result._lean(), result._call  # noqa: SLF001
    return with_call(lean, call and call.lean())


def marked(result: AnyResult, sample: str | None, notes: Sequence[str]) -> AnyResult:
    """Give the result as one of a multiple estimation, with its sample's label and the call's notes."""
    return result if sample is None and not notes else result._marked(sample, notes)  # noqa: SLF001


def recorded_by(result: Result) -> dict[str, float]:
    """Give the estimates that a bootstrap records."""
    return result._recorded()  # noqa: SLF001


def bootstrapped(result: AnyResult, draws: Draws) -> AnyResult:
    """Give the result with the covariance of those estimates over some draws."""
    return result._bootstrapped(draws)  # noqa: SLF001


def saved_parts_of(result: Result) -> SavedParts:
    """Give what a file needs of a result beyond its public members."""
    return result._saved_parts()  # noqa: SLF001


def facts_of(result: Result) -> Facts:
    """Give the summary's lines above the coefficients."""
    return result._facts()  # noqa: SLF001
