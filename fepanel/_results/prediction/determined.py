"""The new rows whose prediction the sample determines, when regressors were removed."""

from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from fepanel._absorb import Stopping
from fepanel._algebra.conditioning import SEEMS_NOTHING
from fepanel._algebra.least_squares import find_basis
from fepanel._algebra.partial import POLISHED, Partialled, partial_out
from fepanel._design import Design, Matrix, NewRows
from fepanel._results.core import Core
from fepanel._results.prediction.effects import FixedEffects, recover
from fepanel._rows.coded_block import CodedBlock
from fepanel._rows.deferred import ColumnList, Source, combination
from fepanel._rows.indicators import Coded, Indicator
from fepanel._support import Array, counted, listing, warn, withheld
from fepanel.errors import DataWarning

# As shares of a removed column's largest value: what may be left of it in the sample, and in a new row.
_COLLINEAR, _SAME = 1e-5, 1e-7


class Identity(NamedTuple):
    """A combination of the columns, removed ones among them, that equals some effects in every row of the sample."""

    shares: dict[str, float]
    slack: float
    effects: FixedEffects | None


def undetermined_rows(core: Core, new: NewRows, predicted: Array) -> Array:
    """Mark, with a warning, the `predicted` rows whose value depends on which collinear regressor was removed.

    In the sample, a removed regressor is a combination of the others and the effects. A new row must agree with it.
    """
    shares, slack, effects = (
        cast("Any", core.kept_structure("predict")).relation if core.on_partitions else _known(core)
    )
    if not shares:
        return np.zeros(predicted.size, bool)
    gap = new.x.times(shares, predicted.size)
    if effects is not None:
        with withheld():  # The prediction itself has warned of unseen levels.
            gap -= effects.on_rows(new)
    marked = predicted & (np.abs(gap) > slack + _SAME * _size_of_terms(new.x, shares, predicted.size))
    if marked.any():
        why = "has no finite coefficient" if "separated" in core.dropped else "the sample cannot tell from the others"
        warn(
            f"The prediction is NaN in {counted(int(marked.sum()), 'row')}, where it depends on a regressor that "
            f"{why}, as in a cell with no observations. Removed from the fit: {listing(core.collinear, 4)}.",
            DataWarning,
        )
    return marked


def _known(core: Core) -> Identity:
    design = core.kept_design("predict")
    shares, slack = _relation(design, core)
    if not (shares and design.effects):
        return Identity(shares, slack, None)
    summed = design.x.joined(design.endogenous).times(shares, design.y.size)
    with withheld():
        return Identity(shares, slack, recover(design, summed, Stopping()))


class Relation:
    """What the removed regressors are in the sample: a combination of the others and the effects."""

    def __init__(self, design: Design, core: Core) -> None:
        self._shares, self._slack = _relation(design, core)
        self._n_rows = design.y.size

    def survives(self, added: Mapping[str, Array], lost: Mapping[str, Source]) -> bool:
        """Tell whether it still holds once regressors rise or fall by these, so that their effect is determined."""
        gap = sizes = np.zeros(self._n_rows)
        for sign, columns in ((1, added), (-1, lost)):
            x = Matrix(list(columns), ColumnList(columns.values()))
            shares = {name: sign * self._shares[name] for name in columns if name in self._shares}
            gap, sizes = gap + x.times(shares, self._n_rows), sizes + _size_of_terms(x, shares, self._n_rows)
        return bool(np.all(np.abs(gap) <= 10 * self._slack * sizes + _SAME * np.max(sizes)))

    def covers(self, name: str) -> bool:
        """Tell whether a removed regressor is such a combination."""
        return bool(self._shares.get(name))


def _size_of_terms(x: Matrix, shares: dict[str, float], n_rows: int) -> Array:
    """Give the sum of the absolute values of each column times its share."""
    columns, by_term = x.by_name(), dict[Coded | str, list[str]]()
    for name in shares:  # A row has only one of a term's indicators.
        by_term.setdefault(own.term if isinstance(own := columns[name], Indicator) else name, []).append(name)
    parts = (combination([columns[n] for n in names], [shares[n] for n in names], n_rows) for names in by_term.values())
    return sum(map(np.abs, parts), np.zeros(n_rows))


def _largest(column: Source) -> float:
    if isinstance(column, Indicator):
        if column.term.loading is None:
            return 1.0
        column = column.write(np.empty(len(column)))
    return float(np.abs(column).max()) or 1.0


def _relation(design: Design, core: Core) -> tuple[dict[str, float], float]:
    """Give a combination of the columns that the effects alone explain in the sample, and how closely they do."""
    own = design.x.joined(design.endogenous).by_name()
    kept, removed = ([name for name in names if name in own] for names in (core.names, core.collinear))
    if not removed:
        return {}, 0.0
    columns = partial_out(design, [own[name] for name in kept + removed], Stopping(tol=POLISHED), coded=True)
    if isinstance(columns.block, CodedBlock):
        return _coded_relation(columns, design.weights, kept, {name: own[name] for name in removed})
    block = np.asarray(columns.block)
    basis, lost = find_basis(block[: len(kept)], None), block[len(kept) :]
    on_basis = lost @ basis.values.T @ basis.bread
    sizes = np.array([_largest(own[name]) for name in removed])
    left = np.abs(lost - on_basis @ basis.values).max(axis=1) / sizes
    # What only a transform removed, as differences do a constant, is removed from the prediction in the same way.
    holds = left < _COLLINEAR
    # One random mixture stands for all of them.
    mixture = np.random.default_rng(0).uniform(1, 2, len(removed)) * holds / sizes
    slopes = basis.to_coef @ (mixture @ on_basis)
    shares = dict(zip([*removed, *(kept[j] for j in basis.kept)], [*mixture, *-slopes], strict=True))
    return shares, _SAME + 10 * left[holds].sum()


def _coded_relation(
    columns: Partialled, weights: Array | None, kept: list[str], removed: dict[str, Source]
) -> tuple[dict[str, float], float]:
    """Give the same from the cross-products, so that only the mixture is written out."""
    (block, products, floors, _), k = columns, len(kept)
    assert floors is not None
    basis = find_basis(block[:k], weights, floors[:k], products[:k, :k])
    shared = products[k:, basis.kept] @ basis.to_coef
    left = products.diagonal()[k:] - (shared @ basis.bread * shared).sum(axis=1)
    holds = left <= SEEMS_NOTHING * block.sizes(products)[k:] + floors[k:]
    mixture = np.random.default_rng(0).uniform(1, 2, len(removed)) * holds / list(map(_largest, removed.values()))
    mixed, on_basis = block[k:].combination(mixture), mixture @ shared @ basis.bread
    on_basis += basis.values.inner([mixed - basis.values.combination(on_basis)], weights)[0] @ basis.bread
    shares = dict(zip([*removed, *(kept[j] for j in basis.kept)], [*mixture, *-basis.to_coef @ on_basis], strict=True))
    return shares, _SAME + 10 * np.abs(mixed - basis.values.combination(on_basis)).max()
