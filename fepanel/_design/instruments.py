"""Make an instrument's name equal to a regressor's exactly where they are one column."""

import numpy as np

from fepanel._design.columns import Matrix
from fepanel._support import Array, listing
from fepanel.errors import FormulaError


def named_as_regressors(instruments: Matrix, x: Matrix) -> Matrix:
    """Rename the instruments that equal a regressor in every row, in ways that the formula alone cannot show."""
    listed, known = {*instruments.names, "Intercept"}, set(x.names)
    unlisted = [j for j, name in enumerate(x.names) if name not in listed]
    strangers = [j for j, name in enumerate(instruments.names) if name not in known]
    if not unlisted or not strangers:
        return instruments
    # One sum for each column spares comparing every pair of columns in every row.
    probe = np.linspace(1, 2, x.columns[unlisted[0]].size)
    sums, names = np.array([np.abs(x.columns[j]) @ probe for j in unlisted]), list(instruments.names)
    for j in strangers:
        column = instruments.columns[j]
        for at in np.flatnonzero(np.isclose(sums, np.abs(column) @ probe, 1e-9, 0)):
            if _are_equal(column, x.columns[unlisted[at]]):
                names[j], sums[at] = x.names[unlisted[at]], np.nan
                break
    return Matrix(names, instruments.columns)


def _are_equal(a: Array, b: Array) -> bool:
    """Allow for the rounding by which two ways to compute one column differ."""
    return bool(np.abs(a - b).max() <= 1e-13 * np.ptp(a))


def check_namesakes(instruments: Matrix, regressors: Matrix, names: list[str]) -> None:
    """Raise if an instrument and a regressor from different terms have one of these names, and different values."""
    first, second = (dict(zip(*matrix, strict=True)) for matrix in (instruments, regressors))
    unequal = [name for name in names if not np.array_equal(first[name], second[name])]
    if unequal:
        raise FormulaError(
            f"An instrument and a regressor are both named {listing(unequal)}, but differ. Rename the column."
        )
