"""Make an instrument's name equal to a regressor's exactly where they are one column."""

import numpy as np

from fepanel._design.columns import Matrix
from fepanel._support import Array, listing
from fepanel.errors import FormulaError


def named_as_regressors(instruments: Matrix, x: Matrix) -> Matrix:
    """Rename the instruments that equal a regressor in every row, in ways that the formula alone cannot show."""
    listed, known = set(instruments.names), set(x.names)
    unlisted = {_digest(x.columns[j]): j for j, name in enumerate(x.names) if name not in listed | {"Intercept"}}
    names = list(instruments.names)
    for j, name in enumerate(names):
        twin = None if name in known or not unlisted else unlisted.pop(_digest(instruments.columns[j]), None)
        if twin is not None and np.array_equal(instruments.columns[j], x.columns[twin]):
            names[j] = x.names[twin]
    return Matrix(names, instruments.columns)


def _digest(column: Array) -> int:
    return hash((column + 0.0).tobytes())  # Adding zero makes -0.0 and 0.0 alike.


def check_namesakes(instruments: Matrix, regressors: Matrix, names: list[str]) -> None:
    """Raise if an instrument and a regressor from different terms have one of these names, and different values."""
    first, second = (dict(zip(*matrix, strict=True)) for matrix in (instruments, regressors))
    unequal = [name for name in names if not np.array_equal(first[name], second[name])]
    if unequal:
        raise FormulaError(
            f"An instrument and a regressor are both named {listing(unequal)}, but differ. Rename the column."
        )
