"""A covariance to and from the JSON of a saved fit.

An event study may have thousands of cells, whose clustered covariance has no more rank than there are clusters. Its
file then keeps a root, so that size and time grow with the cells and not with their square.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fepanel._results.saved_values import read_numbers, read_texts, write_numbers, write_packed, write_value
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov import Estimate
from fepanel.vcov._cosine import UnitParts, WithUnits
from fepanel.vcov._design_check import DesignCheck
from fepanel.vcov._rooted import Rooted, root_of

MOST_IN_FULL = 100
"""The matrices of more terms than this are packed."""


class Uncombinable(Estimate):
    """A covariance, such as a jackknife, that is estimated anew for a combination of coefficients."""

    def combined(self, weights: Array) -> Estimate:
        raise OptionError(f"{self.label} needs the rows to combine coefficients, and a saved fit keeps none. Refit.")


class Untestable(Estimate):
    """A covariance whose df depend on the restrictions."""

    def f_reference(self, weights: Array) -> tuple[float, float]:
        if np.count_nonzero(weights.any(axis=0)) > 1:
            raise OptionError(f"{self.label} needs the rows for this test's df, and a saved fit keeps none. Refit.")
        return super().f_reference(weights)


class OneAtATime(Uncombinable, Untestable):
    """A covariance, such as CR2, that needs the rows for both."""


# By whether the matrix serves joint tests, and combinations.
_ESTIMATES: dict[tuple[bool, bool], Callable[..., Estimate]] = {
    (True, True): Estimate,
    (True, False): Uncombinable,
    (False, True): Untestable,
    (False, False): OneAtATime,
}


def write_covariance(estimate: Estimate, of_cells: bool) -> dict[str, Any]:
    """Describe a covariance. Only that `of_cells` and their averages may be kept to less than the last bit."""
    check, kind, is_large = estimate.check, type(estimate), estimate.variances.size > MOST_IN_FULL
    parts = estimate.parts if isinstance(estimate, WithUnits) else None
    write = write_packed if is_large else write_numbers
    shrinks = is_large and of_cells
    matrix = _write_root(estimate) if shrinks else None
    return {
        "label": estimate.label,
        "matrix": matrix or write(estimate.matrix),
        "df": write_value(estimate.df) if isinstance(estimate.df, int) else write_numbers(estimate.df),
        "clusters": {name: int(count) for name, count in estimate.clusters.items()},
        "notes": list(map(str, estimate.notes)),
        "serves_joint_tests": kind.f_reference is Estimate.f_reference,
        "serves_combinations": kind.combined is Estimate.combined or parts is not None,
        "cosine_parts": parts
        and {"sandwiches": write(parts.sandwiches), "cosines": parts.terms, "units": int(parts.n_units)},
        "design_check": check and _write_check(check, estimate, write, shrinks),
    }


def _write_root(estimate: Estimate) -> dict[str, Any] | None:
    root = estimate.root if isinstance(estimate, Rooted) else None
    return _as_root(root_of(estimate.matrix) if root is None else root, estimate.variances)


def _as_root(root: Array | None, variances: Array) -> dict[str, Any] | None:
    return None if root is None else {"root": write_packed(root), "diagonal": write_numbers(variances)}


def _write_check(check: DesignCheck, estimate: Estimate, write: Callable[[Array], Any], shrinks: bool) -> Any:
    def brief(matrices: Array) -> Any:
        return {"diagonal": write_numbers(matrices.diagonal(axis1=-2, axis2=-1))} if shrinks else write(matrices)

    sandwich = None
    if not (shrinks and np.array_equal(check.computed, estimate.matrix)):
        root = root_of(check.computed) if shrinks else None
        sandwich = _as_root(root, check.computed.diagonal()) or write(check.computed)
    return {
        "sandwich": sandwich,
        "rounding_errors": write_numbers(check.rounding),
        "under_independence": brief(check.true),
        "expected_sandwiches": [brief(matrix) for matrix in check.expected],
        "summed_within": check.part,
        "notes": list(map(str, check.notes)),
    }


def read_covariance(saved: Any, k: int) -> Estimate:
    """Read what `write_covariance` gave, or what version 1 had."""
    kind, df = _ESTIMATES[saved["serves_joint_tests"], saved["serves_combinations"]], saved["df"]
    df = read_numbers(df, k) if isinstance(df, list) else df if isinstance(df, int) else float(df)
    if parts := saved["cosine_parts"]:
        sandwiches = read_numbers(parts["sandwiches"], 3, k, k)
        kind = partial(WithUnits, parts=UnitParts(sandwiches, parts["cosines"], parts["units"]))
    bare = kind(np.zeros((0, 0)), df, saved["label"], dict(saved["clusters"]), read_texts(saved["notes"]))
    matrix, check = saved["matrix"], saved["design_check"]
    if kind is Estimate and check is None and isinstance(matrix, dict) and "root" in matrix:
        return _read_root(matrix, k, bare)
    matrix = _read_matrix(matrix, k)
    expected = check and [_read_matrix(one, k) for one in check["expected_sandwiches"]]
    check = check and DesignCheck(
        matrix if check["sandwich"] is None else _read_matrix(check["sandwich"], k),
        read_numbers(check["rounding_errors"], k),
        _read_matrix(check["under_independence"], k),
        np.reshape(expected, (len(expected), k, k)),
        check["summed_within"],
        read_texts(check["notes"]),
    )
    return replace(bare, matrix=matrix, check=check)


def _read_root(saved: Any, k: int, like: Estimate) -> Rooted:
    root = read_numbers(saved["root"], k, saved["root"]["shape"][1])
    return Rooted.of(root, like, read_numbers(saved["diagonal"], k))


def _read_matrix(saved: Any, k: int) -> Array:
    if not isinstance(saved, dict) or "diagonal" not in saved:
        return read_numbers(saved, k, k)
    if "root" in saved:
        return _read_root(saved, k, Estimate(np.zeros((0, 0)), np.inf, "")).matrix
    return np.diag(read_numbers(saved["diagonal"], k))
