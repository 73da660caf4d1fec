"""What every result is made of. Users hold a `Result`; the package reads its `Core`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn, Self

from fepanel._absorb import Stopping
from fepanel._design import Design
from fepanel._formula import Expr
from fepanel._results.info import ModelInfo
from fepanel._rows import current_limit
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov import Covariance, Estimate, Fit


class Static(NamedTuple):
    """The `model=` and `effect=` of a static panel model."""

    model: str
    effect: str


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
    dropped: Mapping[str, int] = field(default_factory=dict)
    collinear: tuple[str, ...] = ()
    stats: Mapping[str, Any] = field(default_factory=dict)
    """The fit statistics that were found with the fit."""
    facts: tuple[tuple[str, str], ...] = ()
    """The estimator's own lines above the summary's coefficients."""
    design: Design | None = None
    resid: Array | None = None
    """On the rows of `design.sample`."""
    fit: Fit | None = None
    """None if the estimator has only its own covariance."""
    covariance: Covariance | None = None
    stopping: Stopping = field(default_factory=Stopping)
    static: Static | None = None
    averaging: Averaging | None = None
    candidates: tuple[Expr, ...] = ()
    """The variables that a search among models was offered, chosen or not."""
    on_partitions: bool = False
    nthreads: int | None = field(default_factory=current_limit)
    """The limit that the model was fitted under, which holds for later work on it too."""

    def kept_design(self, member: str) -> Design:
        """Give the design, or refuse the `member` that needs its rows."""
        if self.on_partitions:
            self.refuse(
                member,
                "it was fitted on partitioned data, and keeps no value for each row. "
                "Load the rows that you need, and pass them to predict or fit them in memory",
            )
        return self.kept_outline(member)

    def kept_outline(self, member: str) -> Design:
        """Give the design for its formula, recipe and levels, which a fit on partitions has too."""
        if self.design is None:
            self.refuse(member, "it was fitted with lean=True, which keeps no rows. Refit without it")
        return self.design

    def kept_resid(self, member: str) -> Array:
        """Give the residuals, or refuse the `member` that needs them."""
        if self.resid is None:
            self.refuse(member, "it has no residual for each row")
        return self.resid

    def refuse(self, member: str, reason: str) -> NoReturn:
        """Raise that this model cannot give `member`."""
        raise OptionError(f"{member} is not available for this {self.info.estimator} model: {reason}.")

    def noting(self, *notes: str) -> Self:
        """Add notes for the summary."""
        return replace(self, info=replace(self.info, notes=self.info.notes + notes))

    def without_rows(self) -> Self:
        """Let go of everything that has a value for each row."""
        averaging = self.averaging and self.averaging._replace(full=self.averaging.full.without_rows())
        estimate = self.estimate.lean()
        return replace(self, estimate=estimate, averaging=averaging, design=None, resid=None, fit=None, covariance=None)
