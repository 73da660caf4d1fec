"""The demeaning engine on its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fepanel._absorb import Absorber
from fepanel._boundary import public
from fepanel._fitting.options import Options
from fepanel._formula import Formula, column_expr, parse_expression
from fepanel._formula.effects import effect_terms
from fepanel._rows import thread_limit
from fepanel._support import counted, warn
from fepanel.errors import DataWarning, OptionError


@public
def demean(
    data: Any,
    columns: str | Sequence[str],
    fixef: str | Sequence[str],
    weights: Any = None,
    *,
    fixef_tol: float = 1e-9,
    fixef_iter: int = 10_000,
    nthreads: int | None = None,
) -> pd.DataFrame:
    """Give each column less its weighted least-squares fit on the effects: x - D (D'WD)^+ D'W x.

    `fixef` is a list of columns, or the effects as a formula writes them, such as "firm + industry^year".
    The frame has the data's index. All columns use the same rows: one that is missing in any column, effect
    or weight is NaN throughout, with a warning. Singletons stay, as zeros. Other keywords are as in `feols`.

    Example:
        >>> within = fp.demean(fp.datasets.grunfeld(), ["invest", "value"], ["firm", "year"])
        >>> bool(abs(within.mean()).max() < 1e-9)
        True
    """
    options = Options.of("demean", locals())
    names, effects = _names(columns, "columns"), _names(fixef, "fixef")

    with thread_limit(nthreads):
        designer = options.designer(data)
        variables = [column_expr(name) for name in names]
        for variable in variables:
            designer.evaluator.numbers(variable)
        written = " + ".join(column_expr(name).code if name in designer.frame else name for name in effects)
        formula = Formula(
            variables[0], tuple((x,) for x in variables), False, effect_terms(parse_expression(written), {})
        )
        if not formula.effects:
            raise OptionError("fixef must name at least one effect.")
        design = designer.build(formula)
        values = Absorber(design.effects, design.weights, options.stopping).demean(design.x.columns).values
    sample = design.sample
    if sample.rows is not None:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in sample.dropped.items())
        warn(
            f"The result is NaN in {counted(sum(sample.dropped.values()), 'row')} ({reasons}).",
            DataWarning,
        )
        values, used = np.full((len(names), sample.frame.n_rows), np.nan), values
        values[:, sample.rows] = used
    return pd.DataFrame(values.T, sample.frame.index, pd.Index(names), copy=False)


def _names(given: Any, argument: str) -> list[str]:
    names = [given] if isinstance(given, str) else list(given) if isinstance(given, list | tuple | pd.Index) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise OptionError(f"{argument} must be a column's name or a list of names.")
    return list(dict.fromkeys(names))
