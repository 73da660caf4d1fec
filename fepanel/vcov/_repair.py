"""Repair a covariance matrix that is not positive semi-definite, or that has variances which mean nothing."""

from contextlib import suppress

import numpy as np

from fepanel._support import Array, caveat, counted
from fepanel.errors import CovarianceWarning

_ROUNDING = 1e-10


def repaired(matrix: Array, what: str) -> tuple[Array, tuple[str, ...]]:
    """Set negative eigenvalues to zero, with a warning; also give a note for the summary."""
    with suppress(np.linalg.LinAlgError):
        np.linalg.cholesky(matrix)
        return matrix, ()
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    # Judged on the correlation form, so that the regressors' units do not decide.
    if np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] > -_ROUNDING:
        return matrix, ()
    # Largest variances first keeps the small ones accurate when units differ widely.
    order = np.argsort(-scale)
    values, vectors = np.linalg.eigh(matrix[np.ix_(order, order)])
    vectors = vectors[np.argsort(order)]
    fixed = (vectors * np.maximum(values, 0.0)) @ vectors.T
    note = f"The {what} covariance was not positive semi-definite; its negative eigenvalues were set to zero."
    # A variance of zero would print as certainty.
    lost = np.flatnonzero(fixed.diagonal() <= _ROUNDING * scale**2)
    if lost.size:
        fixed[lost] = fixed[:, lost] = np.nan
        note += " Standard errors that this leaves at zero are shown as NaN."
    return fixed, (caveat(note, CovarianceWarning, "Consider a simpler covariance, such as one-way clustering."),)


def without_variances(matrix: Array, unknown: Array, name: str, cause: str) -> tuple[Array, tuple[str, ...]]:
    """Show the `unknown` variances as NaN, with a warning and a note. `cause` completes "a coefficient that"."""
    if not unknown.any():
        return matrix, ()
    note = f"{name} is not defined for a coefficient that {cause}: NaN for {counted(unknown.sum(), 'coefficient')}."
    note = caveat(note, advice="The others are not affected.")
    return np.where(unknown | unknown[:, None], np.nan, matrix), (note,)
