"""Remove effects from coded terms, with no pass over the rows for each column."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fepanel._absorb.absorber import Absorber
from fepanel._absorb.effects import reciprocal
from fepanel._rows import group_sums, is_nested
from fepanel._rows.crossings import crossed, stacked
from fepanel._rows.indicators import Coded
from fepanel._rows.light_table import in_scipy
from fepanel._rows.within import WithinIndicators
from fepanel._support import Array


class CodedSolution(NamedTuple):
    """Coded columns free of the effects, with a weighted sum of squares of each kind for each column."""

    within: WithinIndicators
    products: Array
    centred_ss: Array
    raw_ss: Array
    sizes: Array
    """Of the column and of its effects: what rounding in `products` is relative to."""


def demean_coded(terms: Sequence[Coded], weights: Array | None, absorber: Absorber | None, tol: float) -> CodedSolution:
    """Fit the absorber's effects, if there is one, to every level of the terms."""
    centred = raw = _squares(terms, weights)
    if absorber is None or any(effect.intercept for effect in absorber.effects):
        totals = np.concatenate([_level_sums(term, term.weighted(weights)) for term in terms])
        centred = np.maximum(raw - totals**2 / (terms[0].groups.codes.size if weights is None else weights.sum()), 0.0)
    if absorber is None:
        within = WithinIndicators(terms, weights)
        return CodedSolution(within, within.gram(weights), centred, raw, raw)
    terms = [_centred(term, absorber) for term in terms]
    within, system = _less_lead(terms, absorber), absorber.system
    sizes = _squares(terms, weights) if any(term.loading is not None for term in terms) else raw
    block, own = within.blocks(weights), range(len(terms))
    upper = {(a, b): block(a, b) for a in own for b in own[a:]}
    products = np.block([[upper[a, b] if a <= b else upper[b, a].T for b in own] for a in own])
    if not within.rest:
        return CodedSolution(within.simplified(), products, centred, raw, sizes)
    rhs = [np.vstack([block(a, j) for a in own]) for j in range(len(terms), len(within.parts))]
    fitted = system.solve_reduced(rhs, products.diagonal(), sizes, absorber.stopping._replace(tol=tol))
    within = replace(within, fitted=fitted)
    if system.is_exact:
        products -= np.hstack(fitted) @ np.hstack(rhs).T
    else:  # The solver's error would enter that difference, and enters the columns' own products only squared.
        products = within.gram(weights)
    sizes = sizes + sum(np.square(values) @ mass for values, mass in zip(fitted, system.tables.mass, strict=True))
    return CodedSolution(within.simplified(), (products + products.T) / 2, centred, raw, sizes)


def _centred(term: Coded, absorber: Absorber) -> Coded:
    """Centre the slopes of levels whose constants are absorbed, so that trends in calendar years keep their digits."""
    constants = (effect.groups for effect in absorber.effects if effect.intercept)
    if term.loading is None or not any(is_nested(groups, term.groups) for groups in constants):
        return term
    means = _level_sums(term, term.loading) * reciprocal(_level_sums(term, None))
    return Coded(term.groups, term.loading - means.take(term.groups.codes))


def _squares(terms: Sequence[Coded], weights: Array | None) -> Array:
    return np.concatenate([_level_sums(term, term.weighted(term.weighted(weights))) for term in terms])


def _less_lead(terms: Sequence[Coded], absorber: Absorber) -> WithinIndicators:
    parts, known = [Coded(part.groups, part.loading) for part in absorber.components], absorber.system.tables
    lead, rest, weights = parts[: absorber.n_lead], parts[absorber.n_lead :], absorber.weights
    tables = [stacked([crossed(part, term, weights, absorber.patterns) for part in lead]) for term in terms]
    tables += map(in_scipy, known.lead_cross)
    return WithinIndicators(terms, weights, lead, reciprocal(known.lead_mass), tables, rest, (), absorber.patterns)


def _level_sums(term: Coded, values: Array | None) -> Array:
    return term.groups.counts.astype(float) if values is None else group_sums(term.groups, [values])[0]
