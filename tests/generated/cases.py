"""Draw calls to an estimator, and run a check on as many as FEPANEL_DRAWS asks for, from the seed FEPANEL_SEED."""

import os
import re
import zlib
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import fepanel as fp
from tests.generated.estimators import ESTIMATORS, LAGS, Estimator
from tests.generated.panels import TROUBLES, draw_panel, neighbours, pick

DRAWS = int(os.environ.get("FEPANEL_DRAWS", "2"))
FIRST_SEED = int(os.environ.get("FEPANEL_SEED", "0"))


class Unsuitable(Exception):
    """The check has nothing to say about this draw."""


def require(condition):
    if not condition:
        raise Unsuitable


@dataclass(frozen=True)
class Case:
    estimator: Estimator
    outcome: str
    terms: tuple
    effects: str
    data: Any
    options: dict
    seed: int

    @property
    def formula(self):
        effects = f" | {self.effects}" if self.effects else ""
        return self.estimator.template.format(y=self.outcome, terms=" + ".join(self.terms), effects=effects)

    @property
    def has_lags(self):
        return any(term in LAGS for term in self.terms)

    def but(self, options=(), **changes):
        return replace(self, options=self.options | dict(options), **changes)

    def assign(self, **columns):
        return self.but(data=self.data.assign(**columns))

    def run(self):
        return self.estimator.function(self.formula, self.data, **self.options)

    @cached_property
    def fit(self):
        """The result. A draw that we refuse is passed over, so any other way to ask should use `run`."""
        try:
            m = self.run()
        except fp.FepanelError as refusal:
            raise Unsuitable(refusal) from refusal
        require(not any("perfectly, so" in note for note in m.info.notes))  # Its errors are rounding.
        return m

    def __str__(self):
        options = {name: value for name, value in self.options.items() if name != "W"}
        return f"FEPANEL_SEED={self.seed}: {self.estimator.function.__name__}({self.formula!r}, {options})"


def draw(name, seed, estimator=None):
    estimator = estimator or ESTIMATORS[name]
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    data = draw_panel(rng, estimator.units, estimator.periods, estimator.flaws)
    options = {"index": ("firm", "year")} | {key: pick(rng, choices) for key, choices in estimator.options.items()}
    if estimator.vcov:
        options["vcov"] = pick(rng, estimator.vcov)
    if estimator.weights and rng.random() < 0.4:
        options["weights"] = "w"
    if estimator.function is fp.spml:
        options["W"] = neighbours(data, rng)
    effects = pick(rng, estimator.effects)
    return Case(estimator, estimator.outcome, _draw_terms(rng, estimator.terms, effects), effects, data, options, seed)


def _draw_terms(rng, pool, effects):
    """Draw up to three terms that share no variable with each other or with the effects, so that none is redundant."""
    terms, used = ["x2"], _variables(effects)
    for term in rng.permutation(pool)[: rng.integers(1, 4)].tolist():
        if not used & _variables(term):
            terms.append(term)
            used |= _variables(term)
    return tuple(terms)


def _variables(text):
    return set(re.findall(r"\b[a-z]\w*\b(?!\()", text))


drawn = lru_cache(256)(draw)  # Checks share a draw, and so its fit.


@lru_cache(256)
def drawn_with_troubles(name, seed):
    """Give every other draw data that may not identify all of the model."""
    estimator = ESTIMATORS[name]
    return draw(name, seed, estimator.but(flaws=estimator.flaws + TROUBLES) if seed % 2 else estimator)


def check_draws(check, case_of):
    """Run `check` on DRAWS suitable cases. Too few is a failure: a check must not pass by looking at nothing."""
    done = 0
    for seed in range(FIRST_SEED, FIRST_SEED + 20 * DRAWS + 60):
        case = case_of(seed)
        try:
            check(case, np.random.default_rng(seed))
        except Unsuitable:
            continue
        except Exception as failure:
            failure.add_note(str(case))
            raise
        done += 1
        if done == DRAWS:
            return
    raise AssertionError(f"Only {done} draws were suitable.")


def plain_name(name):
    """Reduce a coefficient's name to what fepanel, R, patsy and formulaic agree on."""
    name = re.sub(r"\[T\.|::|factor\(|C\(|np\.|TRUE|True|[][() ]", "", name.replace("**", "^").replace("lag(", "l("))
    return ":".join(sorted(name.split(":")))


def estimates(coef, se):
    return pd.DataFrame({"coef": coef, "se": se}).rename(index=plain_name)


def estimates_of(m):
    return estimates(m.coef(), m.se())


def assert_estimates(got, want, tolerance):
    """Compare two tables of estimates, with each coefficient measured in its standard errors."""
    assert sorted(got.index) == sorted(want.index)
    got = got.loc[want.index]
    scale = want.se.where(want.se > 0, want.coef.abs())
    assert_allclose(got.coef / scale, want.coef / scale, rtol=1e-9, atol=tolerance, err_msg="coefficients")
    assert_allclose(got.se, want.se, rtol=tolerance, err_msg="standard errors")
