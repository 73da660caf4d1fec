"""Brute-force likelihood calculations on dense dummies."""

import numpy as np
from scipy import linalg, optimize, special


def moments(family, eta, theta=None):
    """Give the mean, its slope in eta, and the variance."""
    if family == "logit":
        mean = special.expit(eta)
        return mean, mean * special.expit(-eta), mean * special.expit(-eta)
    if family == "probit":
        return special.ndtr(eta), np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi), special.ndtr(eta) * special.ndtr(-eta)
    mean = np.exp(eta)
    return mean, mean, mean if theta is None else mean + mean**2 / theta


def fisher_scoring(family, y, x, effects, weights=1.0, offset=0.0, theta=None):
    """Give the slopes, their block of the inverse information, each row's influence on them, and eta."""
    design = np.hstack([x, linalg.orth(effects)])
    coef = np.linalg.lstsq(design, -offset * np.ones(len(y)), rcond=None)[0]
    for _ in range(500):
        eta = design @ coef + offset
        mean, slope, variance = moments(family, eta, theta)
        scores = design * (weights * (y - mean) * slope / variance)[:, None]
        inverse = np.linalg.inv(design.T * (weights * slope**2 / variance) @ design)
        step = inverse @ scores.sum(axis=0)
        largest = np.abs(design @ step).max()
        if largest < 1e-11:
            k = x.shape[1]
            return coef[:k], inverse[:k, :k], (scores @ inverse)[:, :k], eta
        coef += step / max(largest, 1.0)
    raise AssertionError("the dense fit did not converge")


def separated_rows(design, bounds):
    """Mark, by a linear programme, every row that some combination of the columns predicts perfectly."""
    at, (n, k) = np.flatnonzero(bounds), design.shape
    inside = design[bounds == 0]
    found = optimize.linprog(
        np.r_[np.zeros(k), -np.ones(at.size)],
        A_ub=np.hstack([-design[at] * bounds[at, None], np.eye(at.size)]),
        b_ub=np.zeros(at.size),
        A_eq=np.hstack([inside, np.zeros((len(inside), at.size))]),
        b_eq=np.zeros(len(inside)),
        bounds=[(None, None)] * k + [(0, 1)] * at.size,
    )
    return np.isin(np.arange(n), at[found.x[k:] > 0.5])
