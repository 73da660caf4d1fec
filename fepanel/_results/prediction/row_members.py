"""The members of a result that show its rows: which they are, their regressors and their leverage."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from fepanel._boundary import Public, check_choice
from fepanel._design import Matrix
from fepanel._results.core import Core
from fepanel._results.statistics import used_rows
from fepanel._support import Array, listing, require_memory


class RowMembers(Public):
    """A part of `Result`. For a result that shows averages, these are about the model that was fitted."""

    _core: Core

    def obs(self) -> Array:
        """Give the positions in the data of the rows used, counted from 0: those that have a residual.

        Example:
            >>> fp.feols("invest ~ value", fp.datasets.grunfeld(), subset="year == 1936").obs()[:3].tolist()
            [1, 21, 41]
        """
        sample = self._core.fitted.kept_design("obs").sample
        return np.array(np.arange(sample.n_rows) if sample.rows is None else sample.rows)[used_rows(self._core.fitted)]

    def model_matrix(self, newdata: Any = None, type: Literal["rhs", "lhs"] = "rhs") -> pd.DataFrame:
        """Give the regressors, or with `type="lhs"` the outcome, before effects are removed or any other transform.

        Columns are named as the coefficients. The rows are those used, or all of `newdata`, under their index labels.

        Example:
            >>> list(fp.feols("invest ~ log(value)", fp.datasets.grunfeld()).model_matrix().columns)
            ['Intercept', 'log(value)']
        """
        check_choice("type", type, ("rhs", "lhs"))
        core, outcome = self._core.fitted, [self._core.fitted.info.outcome]
        if newdata is None:
            design = core.kept_design("model_matrix")
            x = Matrix(outcome, [design.y]) if type == "lhs" else design.x.joined(design.endogenous)
            rows, index = used_rows(core), design.sample.frame.index[self.obs()]
        else:
            recipe = core.kept_structure("model_matrix").recipe
            x = Matrix(outcome, [recipe.outcome(newdata)]) if type == "lhs" else recipe.regressors(newdata)
            rows, index = slice(None), recipe.new_sample(newdata).frame.index.copy()
        names = outcome if type == "lhs" else list(core.names)
        return pd.DataFrame(named_block(core, x, names, "model_matrix", len(index), rows).T, index, names, copy=False)

    def hatvalues(self) -> pd.Series:
        """Give each row's leverage, w x'(X'WX)^-1 x with the effects among X, as HC2 uses it; NaN in rows not used.

        Example:
            >>> round(float(fp.feols("invest ~ value | firm", fp.datasets.grunfeld()).hatvalues().sum()), 6)
            12.0
        """
        from fepanel.vcov._hat import check_projection, leverage

        core = self._core.fitted
        design, is_between = core.kept_design("hatvalues"), core.static and core.static.model == "between"
        if core.fit is None or is_between or core.fit.sample.frame is not design.sample.frame:
            core.refuse("hatvalues", "it is not one least-squares projection of the data's rows")
        fit = check_projection(core.fit, "hatvalues", "the leverage of least squares on the same regressors", glm=True)
        return fit.sample.spread(leverage(fit, "hatvalues"), "hatvalues")


def named_block(
    core: Core, x: Matrix, names: list[str], member: str, n_rows: int, rows: Array | slice = slice(None)
) -> Array:
    """Copy the named columns into a (k, n) array, or refuse the `member` if a coefficient has none."""
    columns = x.by_name()
    if lacking := [name for name in names if name not in columns]:
        core.refuse(member, f"it has coefficients that belong to no regressor in its formula ({listing(lacking, 3)})")
    require_memory(len(names) * n_rows, f"{member}, with {len(names):,} columns,", "Ask for fewer rows, as newdata.")
    block = np.empty((len(names), n_rows))
    for out, name in zip(block, names, strict=True):
        out[:] = np.asarray(columns[name])[rows]
    return block
