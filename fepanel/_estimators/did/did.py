"""Staggered difference-in-differences by six methods, on one sample."""

from typing import Any, Literal, get_args

import numpy as np

from fepanel._boundary import check_choice
from fepanel._data import IndexSpec, TimeStep
from fepanel._estimators.did.callaway import BasePeriod, callaway_santanna
from fepanel._estimators.did.comparison import EstMethod
from fepanel._estimators.did.findings import findings_of
from fepanel._estimators.did.imputation import imputation, two_stage
from fepanel._estimators.did.method import Method, chosen_options
from fepanel._estimators.did.projections import local_projections
from fepanel._estimators.did.regression import sun_abraham, two_way
from fepanel._estimators.did.result import DidResult, shown
from fepanel._estimators.did.sample import Window, open_study, with_two_way_effects
from fepanel._estimators.did.timing import read_timing
from fepanel._fitting.estimator import estimator
from fepanel._fitting.options import Options
from fepanel._fitting.panel import index_effects, panel_designer, read_formula
from fepanel.errors import EstimationError, FormulaError, OptionError
from fepanel.vcov._resolve import ClusterSpec, VcovSpec

METHODS = {
    "twfe": Method("Two-way effects", two_way, more_effects=True, pools_cohorts=True),
    "sunab": Method("Sun-Abraham", sun_abraham, ("never",), more_effects=True),
    "imputation": Method("Imputation", imputation, ("not_yet",), more_effects=True),
    "did2s": Method("Two-stage", two_stage, ("not_yet",), more_effects=True),
    "cs": Method(
        "Callaway-Sant'Anna",
        callaway_santanna,
        ("never", "not_yet"),
        {"est_method": get_args(EstMethod), "base_period": get_args(BasePeriod)},
    ),
    "lp": Method("Local projections", local_projections, ("not_yet", "never"), pools_cohorts=True),
}


@estimator()
def did(
    formula: str,
    data: Any,
    index: IndexSpec = None,
    *,
    cohort: str | None = None,
    treat: str | None = None,
    method: Literal["twfe", "sunab", "imputation", "did2s", "cs", "lp"] | None = None,
    control: Literal["never", "not_yet"] | None = None,
    window: tuple[int | None, int | None] | None = None,
    est_method: EstMethod | None = None,
    base_period: BasePeriod | None = None,
    vcov: VcovSpec = None,
    cluster: ClusterSpec = None,
    weights: Any = None,
    subset: Any = None,
    split: str | None = None,
    fsplit: str | None = None,
    split_keep: Any = None,
    split_drop: Any = None,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> DidResult:
    """Estimate the effect of a treatment that units start in different periods, by periods since their start.

    Every method uses the same rows and names its coefficients alike, as `year::-2` and `year::0`, with -1 as the
    reference. Units that are always treated are dropped. If none is never treated, the last cohort is the control,
    and the periods from its start on are dropped. "twfe" and "sunab" have the clustered errors of `feols`, and t
    tests on G-1 df. The others have V = sum of s_g s_g', with s_g the influence summed in cluster g, and z tests.

    Args:
        formula: The outcome and any controls, or `y ~ 1`. Unit and period effects are implied. More effects after
            `|` suit all methods but "cs" and "lp".
        cohort: The column of each unit's first treated period. The never treated have one after the last, or 0.
        treat: In place of `cohort`, a column that is 0 before treatment and 1 from then on.
        method: It is required. "twfe" is the two-way event study, which is biased if effects differ by cohort.
            "sunab" is Sun and Abraham's, "imputation" Borusyak, Jaravel and Spiess's, "did2s" Gardner's, "cs"
            Callaway and Sant'Anna's, and "lp" the local projections of Dube, Girardi, Jordà and Taylor.
        control: "never" (the default of "cs") or "not_yet" (that of "lp"). The other methods have no choice.
        window: `(first, last)`, the relative periods that are shown, averaged and tested. None leaves an end open.
            It drops no row and bins nothing.
        est_method: How "cs" uses the controls: "dr" (doubly robust, the default), "reg" or "ipw".
        base_period: What "cs" compares a period before treatment with: the one before the start ("universal", the
            default), or the one before itself ("varying").
        vcov: By default, clustered by unit. "twfe" and "sunab" take any covariance of `feols`. The others take
            clusters, "bootstrap", and the sandwiches that need only each unit's influence, such as "conley".
        weights: A column's name or an array, of analytic weights.
        subset: A boolean array or a `DataFrame.query` string. Cohorts are read before it applies.

    Returns:
        A `Result` that also has `aggregate` and `pretrends`.

    Example:
        >>> df = fp.datasets.investment()
        >>> df["start"] = (df["firm"].rank(method="dense") % 3).map({0: 2005, 1: 2010, 2: 0})
        >>> m = fp.did("I ~ 1", df, index=("firm", "year"), cohort="start", method="cs", window=(-2, 1))
        >>> list(m.coef().index), list(m.aggregate("att").coef().index)
        (['year::-2', 'year::0', 'year::1'], ['ATT'])
    """
    options = Options.of("did", locals())
    if method is None:
        raise OptionError(
            'did needs method=: "cs", "imputation", "did2s", "sunab" or "lp", which allow effects to differ by '
            'cohort, or "twfe", which does not.'
        )
    check_choice("method", method, METHODS)
    choices = chosen_options(METHODS, method, est_method=est_method, base_period=base_period, control=control)
    chosen, shows = METHODS[method], _read_window(window)
    designer = panel_designer(data, options)
    model = with_two_way_effects(read_formula("did", formula, "instruments", "offsets"), designer)
    if not chosen.more_effects and set(model.effects) != set(index_effects(designer.all_rows, "twoways")):
        raise FormulaError(
            f"method=\"{method}\" takes no more fixed effects after '|'. Write them as factor() controls, or use "
            '"imputation", "did2s" or "sunab".'
        )
    covariance = options.covariance(model, designer, "cluster")
    timing = read_timing("did", designer, cohort, treat, chosen.may_end)
    study = open_study(designer, model, timing, options.settings(covariance), shows, chosen.label, choices)
    if study.cluster.n_levels < 2:
        raise EstimationError(
            f"{'^'.join(study.grouping)!r} has only one cluster in the sample. Cluster by a finer variable."
        )
    findings, design = findings_of(study, chosen)
    return shown(findings, "period", design)


def _read_window(window: Any) -> Window:
    if window is None:
        return Window()
    if isinstance(window, list | tuple) and len(window) == 2 and all(map(_is_end, window)):
        found = Window(*(open_end if end is None else end for end, open_end in zip(window, Window(), strict=True)))
        if found.first <= found.last:
            return found
    raise OptionError(f"window must be (first, last) in periods since treatment, such as (-4, 5); not {window!r:.80}.")


def _is_end(end: Any) -> bool:
    is_number = isinstance(end, int | float | np.integer | np.floating) and not isinstance(end, bool)
    return end is None or (is_number and np.floor(end) == end)
