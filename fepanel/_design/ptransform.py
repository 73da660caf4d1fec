"""A formula's terms as plain columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fepanel._boundary import public
from fepanel._data import IndexSpec, TimeStep, check_time_step
from fepanel._design.build import Designer
from fepanel._design.columns import materialise, plan
from fepanel._design.dated import check_has_time
from fepanel._design.values import Dummies
from fepanel._formula import Expr, Formula, parse, parse_expression
from fepanel._support import counted, warn
from fepanel.errors import DataWarning, FormulaError


@public
def ptransform(
    terms: str | Mapping[str, str],
    data: Any,
    index: IndexSpec = None,
    *,
    panel_id: IndexSpec = None,
    time_step: TimeStep = None,
) -> pd.DataFrame:
    """Evaluate lags, leads, differences, means and any other terms of a formula, as the columns of a frame.

    Args:
        terms: The right side of a formula, such as "l(x, 1:2) + d(x) + Between(x) + Within(x, effect='time')". Or a
            dict of columns by name, each one expression that is read as inside `I()` and may use earlier names. It
            can run Python, so it must come from someone you trust.
        data: A pandas frame, whose index levels count as columns, a polars frame or an Arrow table.
        index: `(unit, time)`. By default, a named two-level MultiIndex.
        panel_id: Another name for `index`.
        time_step: One period: a number, "year", "quarter", "month", "week" or "day"; or "consecutive".

    Returns:
        A frame with the data's index, order and length, and NaN where a value does not exist. Text and factors
        stay one column of categories, unless they are in `i()` or in a product.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> fp.ptransform("l(value) + Within(value)", df, ("firm", "year")).columns.tolist()
        ['l(value, 1)', 'Within(value)']
    """
    check_time_step(time_step)
    wanted = _entries(terms) if isinstance(terms, Mapping) else _formula(terms)
    designer = Designer(data, index=index, panel_id=panel_id, time_step=time_step)
    check_has_time(designer.all_rows)
    columns = _term_columns(designer, wanted) if isinstance(wanted, Formula) else _named_columns(designer, wanted)
    return pd.DataFrame(columns, designer.frame.index.copy(), copy=True)


def _formula(terms: str) -> Formula:
    tree = parse_expression(terms) if isinstance(terms, str) and not terms.lstrip().startswith("~") else None
    is_plain = tree is not None and not (tree.kind == "chain" and {"~", "|"} & set(tree.value))
    formula = parse(f"_ ~ {terms}") if is_plain else None
    if formula is None or not formula.terms or formula.offsets:
        raise FormulaError('ptransform takes terms joined by +, with no "~", "|" or offset, as in "l(x, 1) + d(x)".')
    return formula


def _term_columns(designer: Designer, formula: Formula) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for term in formula.terms:
        variables = {expr: designer.evaluator.variable(expr) for expr in term}
        first = variables[term[0]]
        if len(term) == 1 and isinstance(first, Dummies) and not first.explicit:
            columns[term[0].name] = pd.Categorical.from_codes(first.factor.codes, first.factor.labels)
        else:
            layout = plan([[term]], variables, False, designer.frame.n_rows)
            columns |= dict(zip(*materialise([term], variables, layout), strict=True))
    return columns


def _entries(terms: Mapping[str, str]) -> dict[str, Expr]:
    if not terms or not all(isinstance(text, str) for entry in terms.items() for text in entry):
        raise FormulaError('A dict for ptransform gives each name one expression in text: {"inv": "capx / l(at)"}.')
    return {name: parse_expression(text) for name, text in terms.items()}


def _named_columns(designer: Designer, entries: Mapping[str, Expr]) -> dict[str, Any]:
    """Evaluate the entries in order. In later ones, a name hides any column of the data that has it too."""
    columns: dict[str, Any] = {}
    held_as: dict[str, str] = {}
    for name, expr in entries.items():
        columns[name] = values = designer.evaluator.column(_renamed(expr, held_as))
        held_as[name] = designer.frame.attach(name, pd.Series(values))
        if isinstance(values, np.ndarray) and (infinite := int(np.isinf(values).sum())):
            warn(f"{name!r} is infinite in {counted(infinite, 'row')}, as after a division by zero.", DataWarning)
    return columns


def _renamed(expr: Expr, names: Mapping[str, str]) -> Expr:
    value = names.get(expr.value, expr.value) if expr.kind == "name" else expr.value
    return expr.made(expr.kind, value, tuple(_renamed(arg, names) for arg in expr.args), expr.code)
