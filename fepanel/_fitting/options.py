"""The keywords that estimators share, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple, Self, get_args

from fepanel._absorb import Stopping
from fepanel._boundary import check_choice, check_flag, check_fraction, check_integer
from fepanel._data import IndexSpec, TimeStep, check_time_step
from fepanel._data.timeline import date_groups_note
from fepanel._design import Designer
from fepanel._design.dated import count_in_periods
from fepanel._formula import Formula
from fepanel.errors import OptionError
from fepanel.vcov import IID, Covariance, SmallSample
from fepanel.vcov._resolve import ClusterSpec, VcovSpec, defaults_of, resolve
from fepanel.vcov._small_sample import small_sample

WeightsType = Literal["analytic", "frequency"]
FixefRm = Literal["perfect_fit", "singleton", "singletons", "none"]


class Settings(NamedTuple):
    """What a call chose for one model's inference and for the engine."""

    covariance: Covariance
    rules: SmallSample
    stopping: Stopping


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The shared keywords of one call to `function`. One that its signature lacks keeps its default here."""

    function: str
    vcov: VcovSpec = None
    cluster: ClusterSpec = None
    ssc: SmallSample | str | None = None
    weights: Any = None
    weights_type: WeightsType = "analytic"
    offset: Any = None
    subset: Any = None
    split: str | None = None
    fsplit: str | None = None
    split_keep: Any = None
    split_drop: Any = None
    index: IndexSpec = None
    panel_id: IndexSpec = None
    time_step: TimeStep = None
    fixef_rm: FixefRm = "perfect_fit"
    fixef_tol: float = 1e-9
    fixef_iter: int = 10_000
    nthreads: int | None = None
    lean: bool = False

    @classmethod
    def of(cls, function: str, arguments: Mapping[str, Any]) -> Self:
        """Pick the shared keywords from an estimator's `locals()`, on its first line."""
        return cls(function=function, **{name: arguments[name] for name in _SHARED & arguments.keys()})

    def __post_init__(self) -> None:
        check_choice("fixef_rm", self.fixef_rm, get_args(FixefRm))
        check_fraction("fixef_tol", self.fixef_tol)
        check_integer("fixef_iter", self.fixef_iter, 1)
        small_sample(self.ssc)
        check_flag("lean", self.lean)
        check_time_step(self.time_step)
        check_choice("weights_type", self.weights_type, get_args(WeightsType))
        if self.frequency and self.weights is None:
            raise OptionError('weights_type="frequency" needs weights=.')
        if self.split is None and self.fsplit is None and not (self.split_keep is None and self.split_drop is None):
            raise OptionError("split_keep= and split_drop= choose among the samples of split= or fsplit=. Give one.")

    @property
    def frequency(self) -> bool:
        """Whether the weights count observations."""
        return self.weights_type == "frequency"

    @property
    def drop_singletons(self) -> bool:
        """Whether `fixef_rm` asks for that."""
        return self.fixef_rm != "none"

    @property
    def rules(self) -> SmallSample:
        """The small-sample rules."""
        return small_sample(self.ssc)

    @property
    def stopping(self) -> Stopping:
        """The engine's stopping rule."""
        return Stopping(float(self.fixef_tol), int(self.fixef_iter))

    def designer(self, data: Any, by_period: bool = False) -> Designer:
        """Open the data."""
        return Designer(
            data,
            index=self.index,
            panel_id=self.panel_id,
            time_step=self.time_step,
            weights=self.weights,
            frequency=self.frequency,
            subset=self.subset,
            offset=self.offset,
            by_period=by_period,
        )

    def covariance(self, formula: Formula, designer: Designer, default: str | None = None) -> Covariance:
        """Give the covariance of one model, with all its columns named."""
        vcov = default if self.vcov is None else self.vcov
        covariance = resolve(vcov, self.cluster, defaults_of(formula, designer.index), designer.frame)
        if isinstance(time := vars(covariance).get("time"), str):  # `getattr` would compose a hint for a lack.
            count_in_periods(designer.all_rows, time)
        effects = (x.value for effect in formula.effects for x in effect.factors if x.kind == "name")
        if designer.index and designer.index.time in (*effects, *covariance.columns):
            designer.notes += date_groups_note(designer.frame, designer.index, self.time_step)
        return covariance

    def settings(self, covariance: Covariance) -> Settings:
        """Gather what the fit of one model needs."""
        return Settings(covariance, self.rules, self.stopping)

    def refuse_covariance(self, advice: str, variant: str = "") -> None:
        """Raise for any covariance but the one that an error model implies. `variant` follows the function's name."""
        vcov = self.vcov
        is_own = vcov is None or isinstance(vcov, IID) or (isinstance(vcov, str) and vcov.casefold() == "iid")
        if not is_own or self.cluster is not None or self.ssc is not None:
            raise OptionError(
                f"{self.function}{variant} has one covariance, which its error model implies, so it takes no vcov=, "
                f"cluster= or ssc=, but for the bootstrap. {advice}"
            )

    def refuse_idle_ssc(self, covariance: Covariance) -> None:
        """Raise for small-sample rules that the model's own covariance would ignore."""
        if self.ssc is not None and isinstance(covariance, IID):
            raise OptionError(
                "ssc= applies to a sandwich, not to this model's own covariance. Give vcov= too, or no ssc=."
            )


_SHARED = frozenset(field.name for field in fields(Options)) - {"function"}
