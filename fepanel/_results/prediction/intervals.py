"""The standard errors and intervals of predictions."""

from typing import Any

import numpy as np
import pandas as pd

from fepanel._results.core import Core
from fepanel._results.mean import Mean
from fepanel._results.prediction.row_members import named_block
from fepanel._support import Array, withheld
from fepanel._support.scipy import special

_MEMBER = "A prediction's standard error"


def check_no_effects(core: Core) -> None:
    """Refuse a model that has parameters outside its covariance."""
    if core.kept_structure(_MEMBER).effects or core.info.effects:
        core.refuse(
            _MEMBER,
            "the covariance leaves out its absorbed effects. Make them regressors, as in factor(firm), if they are few",
        )


def with_errors(
    core: Core, newdata: Any, eta: pd.Series, mean: Mean, level: float | None, noise: float = 0.0
) -> pd.DataFrame:
    """Put sqrt(x'Vx) beside the predictions `eta`, and with a `level` their interval, which also allows for `noise`."""
    x, offset = _regressors(core, newdata, eta.size)
    centre, matrix = eta.to_numpy(), core.estimate.matrix
    if len(mean.by_ancillary(centre[:0])[0]):
        core.refuse(_MEMBER, "this mean depends on more than Xb. Use margins with at=, or the default type")
    with np.errstate(invalid="ignore"):
        x[:, np.isnan(centre)] = 0.0
        size = np.abs(core.coef) @ np.abs(x) + np.abs(offset) + np.nanmax(np.abs(centre), initial=0.0)
        if (np.abs(core.coef @ x + offset - centre) > 1e-6 * size).any():
            core.refuse(_MEMBER, "its predictions are not the regressors times the coefficients")
    variance = np.maximum(np.einsum("kn,kn->n", np.nan_to_num(matrix) @ x, x), 0.0)
    variance[np.isnan(centre) | x[np.isnan(matrix.diagonal())].any(axis=0)] = np.nan
    with np.errstate(over="ignore"):
        table = {"fit": mean.value(centre), "se_fit": np.sqrt(variance) * np.abs(mean.derivatives(centre)[0])}
        if level is not None:
            margin = _critical(core, x, level) * np.sqrt(variance + noise)
            ends = mean.value(centre - margin), mean.value(centre + margin)
            # Past the pole of the inverse link, the mean has no upper bound.
            is_open = np.isnan(ends[0]) & ~np.isnan(ends[1])
            table |= {"conf_low": np.fmin(*ends), "conf_high": np.where(is_open, np.inf, np.fmax(*ends))}
    return pd.DataFrame(table, eta.index)


def _regressors(core: Core, newdata: Any, n_rows: int) -> tuple[Array, Array | float]:
    """Give the (k, n) regressors and the offset on every row of the new data, or of the fit's own."""
    if newdata is not None:
        with withheld():  # The prediction itself has warned of unseen levels.
            new = core.kept_structure(_MEMBER).recipe.replay(newdata)
        return named_block(core, new.x, list(core.names), _MEMBER, n_rows), new.offset
    design = core.kept_design(_MEMBER)
    sample, x = design.sample, np.zeros((len(core.names), n_rows))
    own = named_block(core, design.x.joined(design.endogenous), list(core.names), _MEMBER, sample.n_rows)
    x[:, slice(None) if sample.rows is None else sample.rows] = own
    return x, 0.0 if design.offset is None else sample.spread(design.offset).to_numpy()


def _critical(core: Core, x: Array, level: float) -> Array:
    """Where each coefficient has its own df, a row takes the fewest among those that it uses."""
    df, tail = core.estimate.df, (1 + level) / 2
    df = np.where(x.T != 0, df, np.inf).min(axis=1, initial=np.inf) if np.ndim(df) else df
    return np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(df, tail))
