"""A formula's terms as plain columns."""

from typing import Any

import pandas as pd

from fepanel._boundary import public
from fepanel._data import IndexSpec, TimeStep, check_time_step
from fepanel._design.build import Designer
from fepanel._design.columns import materialise, plan
from fepanel._design.values import Dummies
from fepanel._formula import parse, parse_expression
from fepanel.errors import FormulaError


@public
def ptransform(
    terms: str, data: Any, index: IndexSpec = None, *, panel_id: IndexSpec = None, time_step: TimeStep = None
) -> pd.DataFrame:
    """Evaluate lags, leads, differences, means and any other terms of a formula, as the columns of a frame.

    Args:
        terms: The right side of a formula, such as "l(x, 1:2) + d(x) + Between(x) + Within(x, effect='time')". It
            can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        panel_id: Another name for `index`.
        time_step: The length of one period, or "consecutive" to count the observed times as adjacent.

    Returns:
        A frame with the data's index, order and length, and NaN where a value does not exist. Text and factors
        stay one column of categories, unless they are in `i()` or in a product.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> fp.ptransform("l(value) + Within(value)", df, ("firm", "year")).columns.tolist()
        ['l(value, 1)', 'Within(value)']
    """
    check_time_step(time_step)
    tree = parse_expression(terms) if isinstance(terms, str) and not terms.lstrip().startswith("~") else None
    is_plain = tree is not None and not (tree.kind == "chain" and {"~", "|"} & set(tree.value))
    formula = parse(f"_ ~ {terms}") if is_plain else None
    if formula is None or not formula.terms or formula.offsets:
        raise FormulaError('ptransform takes terms joined by +, with no "~", "|" or offset, as in "l(x, 1) + d(x)".')
    designer = Designer(data, index=index, panel_id=panel_id, time_step=time_step)
    columns: dict[str, Any] = {}
    for term in formula.terms:
        variables = {expr: designer.evaluator.variable(expr) for expr in term}
        first = variables[term[0]]
        if len(term) == 1 and isinstance(first, Dummies) and not first.explicit:
            columns[term[0].name] = pd.Categorical.from_codes(first.factor.codes, first.factor.labels)
        else:
            layout = plan([[term]], variables, False, designer.frame.n_rows)
            columns |= dict(zip(*materialise([term], variables, layout), strict=True))
    return pd.DataFrame(columns, designer.frame.index.copy(), copy=True)
