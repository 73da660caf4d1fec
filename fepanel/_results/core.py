"""What every result is made of. Users hold a `Result`; the package reads its `Core`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, Self

from fepanel._absorb import Stopping
from fepanel._design import Design, FactorTerm
from fepanel._formula import Expr
from fepanel._results.info import ModelInfo
from fepanel._results.mean import Mean
from fepanel._rows import current_limit
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov import Covariance, Estimate, Fit
from fepanel.vcov._draws import Draws
from fepanel.vcov._effective import effective_clusters_notes
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._traits import Traits


class Static(NamedTuple):
    """The `model=` and `effect=` of a static panel model."""

    model: str
    effect: str
    variant: str = ""
    """What sets it apart from the models that the specification tests are defined for, such as "restrictions"."""
    group: str | None = None
    """The column of a further random effect, in which the units are nested."""
    has_means: bool = False
    """Whether the regressors' unit means were added, as by `model="cre"`."""
    inner: "Core | None" = None
    """The regression itself, where other coefficients are shown, which `restate` makes of it."""
    restate: "Callable[[Core], Core] | None" = None


class Averaging(NamedTuple):
    """The model whose coefficients a result averages, and each average's weights on them."""

    full: "Core"
    shares: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Core:
    """The estimates of one model, with its rows if it keeps them."""

    info: ModelInfo
    """All but what depends on the covariance."""
    nobs: int
    names: tuple[str, ...]
    coef: Array
    estimate: Estimate
    traits: Traits = field(default_factory=Traits)
    means: Mapping[str, Mean] = field(default_factory=dict)
    """How the outcome's mean depends on Xb, for each `type=` of `predict` and `margins` but "link"."""
    dropped: Mapping[str, int] = field(default_factory=dict)
    collinear: tuple[str, ...] = ()
    stats: Mapping[str, Any] = field(default_factory=dict)
    """The fit statistics that were found with the fit."""
    facts: tuple[tuple[str, str], ...] = ()
    """The estimator's own lines above the summary's coefficients."""
    design: Design | None = None
    resid: Array | None = None
    """On the rows of `design.sample`. A model that has `means` and no effects may leave them out."""
    fit: Fit | None = None
    """None if the estimator has only its own covariance."""
    covariance: Covariance | None = None
    ancillary: Mapping[str, float] = field(default_factory=dict)
    """The parameters besides the coefficients that a mean depends on, such as a variance."""
    draws: Draws | None = None
    """The refits behind a bootstrap covariance."""
    stopping: Stopping = field(default_factory=Stopping)
    static: Static | None = None
    averaging: Averaging | None = None
    candidates: tuple[Expr, ...] = ()
    """The variables that a search among models was offered, chosen or not."""
    on_partitions: bool = False
    kept_cluster_notes: tuple[str, ...] = ()
    """The `cluster_notes` of a result that has let go of its rows."""
    counts_clusters: bool = True
    """False where the `cluster_notes` would not be shown, as for the coefficients behind averages."""

    @cached_property
    def cluster_notes(self) -> tuple[str, ...]:
        """Say where few clusters carry a slope. That takes a pass over the rows, so it waits until it is asked for."""
        if not self.counts_clusters:
            return ()
        full = self.fitted
        if full.fit is None or full.covariance is None or not self.estimate.clusters:
            return self.kept_cluster_notes
        fit = full.fit.combined(self.averaging.shares) if self.averaging else full.fit
        slopes = {name: j for name, j in self.slopes.items() if self.estimate.matrix[j, j] > 0}
        return effective_clusters_notes(full.covariance, fit, slopes)

    nthreads: int | None = field(default_factory=current_limit)
    """The limit that the model was fitted under, which holds for later work on it too."""

    @property
    def slopes(self) -> dict[str, int]:
        """The positions of the coefficients of interest: not the intercept or control dummies, if there are others."""
        controls = control_dummies(self.info.factors)
        for left_out in ({"Intercept", *controls}, {"Intercept"}):
            if found := {name: j for j, name in enumerate(self.names) if name not in left_out}:
                return found
        return {name: j for j, name in enumerate(self.names)}

    def kept_design(self, member: str) -> Design:
        """Give the design, or refuse the `member` that needs its rows."""
        if self.on_partitions:
            self.refuse(
                member,
                "it was fitted on partitioned data, and keeps no value for each row. "
                "Load the rows that you need, and pass them to predict or fit them in memory",
            )
        return self.kept_structure(member)

    def kept_structure(self, member: str) -> Design:
        """Give the design for its formula, recipe and levels, which a fit on partitions has too."""
        if self.design is None:
            self.refuse(member, "it was fitted with lean=True, which keeps no rows. Refit without it")
        return self.design

    def kept_resid(self, member: str) -> Array:
        """Give the residuals, or refuse the `member` that needs them."""
        if self.resid is None:
            self.refuse(member, "it has no residual for each row")
        return self.resid

    @property
    def fitted(self) -> "Core":
        """The model that was fitted, of whose coefficients these may be averages."""
        return self.averaging.full if self.averaging else self

    def kept_regression(self, member: str) -> RegressionFit:
        """Give the regression on the rows, or refuse the `member` that needs one."""
        self.kept_design(member)
        if not isinstance(self.fit, RegressionFit):
            self.refuse(member, "it is not a least-squares fit to the rows")
        return self.fit

    def refuse(self, member: str, reason: str) -> NoReturn:
        """Raise that this model cannot give `member`."""
        raise OptionError(f"{member} is not available for this {self.info.estimator} model: {reason}.")

    def noting(self, *notes: str) -> Self:
        """Add notes for the summary."""
        return replace(self, info=replace(self.info, notes=self.info.notes + notes))

    def marked(self, sample: str | None, notes: Iterable[str]) -> Self:
        """Name the sample of a split, and add the notes that are new."""
        static = self.static
        if static and static.inner:  # Another covariance starts again from there.
            static = static._replace(inner=static.inner.marked(sample, notes))
        labelled = replace(self, info=replace(self.info, sample=sample), static=static)
        return labelled.noting(*(note for note in notes if note not in self.info.notes))

    def without_rows(self) -> Self:
        """Let go of everything that has a value for each row."""
        averaging = self.averaging and self.averaging._replace(full=self.averaging.full.without_rows())
        estimate = self.estimate.lean()
        kept = replace(self, estimate=estimate, averaging=averaging, kept_cluster_notes=self.cluster_notes)
        return replace(kept, design=None, resid=None, fit=None, covariance=None, draws=None)


def control_dummies(factors: Iterable[FactorTerm]) -> set[str | None]:
    """Name the coefficients of plain factors. Those of `i()` and `sunab()` were asked for, and are not controls."""
    return {name for term in factors if not term.explicit for name in term.coefficients}
