"""Read `split=` and its kin: the samples in which a call fits its models."""

import numpy as np
import pandas as pd

from fepanel._data import Factor, level_text
from fepanel._design import Designer
from fepanel._design.bins import with_patterns
from fepanel._fitting.options import Options
from fepanel._formula import Expr, column_expr, fail
from fepanel._formula.parser import MAX_MODELS
from fepanel._results.refit.call import FULL_SAMPLE
from fepanel._support import Array, listing
from fepanel.errors import DataError, OptionError

Samples = list[tuple[str | None, Array | None]]


def split_samples(designer: Designer, options: Options, n_formulas: int) -> Samples:
    """Give each sample's label, and the positions of its rows; None for all of them."""
    samples = _samples(designer, options)
    if len(samples) * n_formulas > MAX_MODELS:
        raise OptionError(
            f"This call would fit {len(samples) * n_formulas:,} models, past the limit of {MAX_MODELS:,}."
        )
    return samples


def _samples(designer: Designer, options: Options) -> Samples:
    split, fsplit = options.split, options.fsplit
    text = fsplit if split is None else split
    if text is None:
        return [(None, None)]
    if not isinstance(text, str) or (split is not None and fsplit is not None):
        raise OptionError('Give one of split= and fsplit=, as a column\'s name or an expression such as "~age > 44".')
    expr = _split_expression(text, designer)
    factor, name = designer.evaluator.factor(expr), expr.name if expr.kind in ("name", "call") else f"({expr.name})"
    if expr.kind == "name":
        designer.notes += designer.row_notes.twins(expr.value)
    order = np.argsort(factor.codes, kind="stable")
    edges = np.searchsorted(factor.codes[order], np.arange(factor.n_levels + 1))
    levels = [
        (f"{name} = {level_text(factor.labels[code])}", order[edges[code] : edges[code + 1]])
        for code in _chosen(designer.levels_in_subset(factor), factor, options)
    ]
    if not levels:
        raise DataError(
            f"No rows are left to split by {expr.name!r}. Check that it has values, and that subset= keeps some."
        )
    return [*([] if fsplit is None else [(FULL_SAMPLE, None)]), *levels]


def _chosen(codes: list[int], factor: Factor, options: Options) -> list[int]:
    """Apply `split_keep` and `split_drop`, in which every value must be one of the variable's."""
    for argument, given in (("split_keep", options.split_keep), ("split_drop", options.split_drop)):
        if given is None or not codes:
            continue
        texts = [level_text(label) for label in factor.labels]
        values = with_patterns(list(given) if pd.api.types.is_list_like(given) else [given], factor.labels)
        named = set(map(level_text, values))
        if unknown := sorted(named.difference(texts)):
            raise OptionError(f"{argument}: the split has no value {listing(unknown)}. It has {listing(texts, 12)}.")
        codes = [code for code in codes if (texts[code] in named) == (argument == "split_keep")]
        if not codes:
            raise OptionError(f"{argument} leaves no sample to fit. The split has {listing(texts, 12)}.")
    return codes


def _split_expression(text: str, designer: Designer) -> Expr:
    """Read a column's name, or fixest's `~industry` and `~age > 44`."""
    name = text.removeprefix("~").strip()
    expr = column_expr(name) if text not in designer.frame and name in designer.frame else designer.expression(text)
    joins = expr.kind == "power" or (expr.kind == "chain" and expr.value[0] in ("+", "*", ":"))
    if joins and all(arg.kind == "name" for arg in expr.args):
        fail(
            expr,
            "A split takes one variable. For pairs of levels, make a column of them; for arithmetic, write I(...).",
        )
    return expr
