"""Random effects, serial correlation, or both? Each test allows for the other."""

from typing import Any, Literal

import numpy as np

from fepanel._algebra.by_group import group_means
from fepanel._algebra.least_squares import find_basis, is_perfect_fit, triangular_factor
from fepanel._boundary import check_choice, public
from fepanel._diagnostics._lagged import lagged_outcome_caveat
from fepanel._diagnostics._linear_model import exogenous_model
from fepanel._diagnostics._refit import caveat_if, regressors
from fepanel._diagnostics.effects import between_excess, ordered_pairs, pooled_residuals
from fepanel._diagnostics.serial import NO_SERIAL
from fepanel._results import HypothesisTest, chi2_test, normal_test
from fepanel._rows import Groups
from fepanel._support import Array
from fepanel.errors import ConvergenceError, DataError, EstimationError

_SHORT = 15
_MAX_STEPS = 10_000


@public
def pbsytest(m: Any, test: Literal["ar", "re", "j"] = "ar") -> HypothesisTest:
    """Tell serial correlation from random effects, by the locally robust LM tests of Bera, Sosa-Escudero and Yoon.

    They use the pooled residuals v of the model's formula, through A = 1 - sum_i (sum_t v)^2 / v'v and the first
    autocorrelation B. Each is robust only to a small amount of the other departure.

    Args:
        m: A result of `feols` with an index, or of `plm`.
        test: "ar" for serial correlation, chi-squared on 1 df; "re" for random effects, in the upper normal tail;
            "j" for both at once (Baltagi and Li), on 2 df.

    Example:
        >>> m = fp.feols("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pbsytest(m, test="j").df
        (2,)
    """
    check_choice("test", test, ("ar", "re", "j"))
    lm = exogenous_model(m, "pbsytest")
    clock, v = pooled_residuals(lm)
    source = clock.source(1)
    now, before = v[source >= 0], v[source[source >= 0]]
    n, adjacent, pairs = v.size, now.size, ordered_pairs(lm, clock.unit)
    distant = pairs - 2 * adjacent
    if not adjacent or not distant:
        raise EstimationError("pbsytest needs units with three or more periods, two of them in a row.")
    a, b = -between_excess(clock.unit, v), now @ before / (now @ now)
    effects = -n * (a + 2 * b) / np.sqrt(2 * distant)
    notes = lagged_outcome_caveat(lm) + caveat_if(
        n > _SHORT / (_SHORT - 1) * adjacent,
        "pbsytest over-rejects in a panel this short. Use pwartest for serial correlation, and plmtest for effects.",
    )
    name, unit = "Bera-Sosa-Escudero-Yoon test", clock.names[0]
    if test == "re":
        return normal_test(name, f"no {unit} effects, allowing for serial correlation", effects, False, notes)
    if test == "j":
        statistic = effects**2 + (n * b) ** 2 / adjacent
        return chi2_test("Baltagi-Li joint test", f"no {unit} effects and no serial correlation", statistic, 2, notes)
    # A large effect is no longer a local departure.
    notes += caveat_if(
        -a * n / pairs > 0.1 and effects > 3,
        f'test="ar" allows only for small {unit} effects, and these are not. Use pbltest or pwartest.',
    )
    statistic = n**2 * pairs * (b + a * adjacent / pairs) ** 2 / (adjacent * distant)
    return chi2_test(name, f"{NO_SERIAL}, allowing for random effects", statistic, 1, notes)


@public
def pbltest(m: Any, alternative: Literal["twosided", "onesided"] = "twosided") -> HypothesisTest:
    """Test for AR(1) errors beside random effects of any size, in a balanced panel (Baltagi and Li's LM test).

    The model's formula is refitted with random unit effects by Gaussian maximum likelihood. z is the score of the
    autocorrelation at zero over its standard deviation. "twosided" gives z^2, chi-squared on 1 df, and "onesided"
    gives z in the upper normal tail.

    Example:
        >>> m = fp.feols("invest ~ value + capital", fp.datasets.grunfeld(), index=("firm", "year"))
        >>> fp.pbltest(m).verdict
        'rejected at 5%'
    """
    check_choice("alternative", alternative, ("twosided", "onesided"))
    lm = exogenous_model(m, "pbltest")
    clock, v = pooled_residuals(lm)
    periods = clock.time.n_levels
    if not clock.is_balanced or periods < 3 or clock.ticks[-1] - clock.ticks[0] >= periods:
        raise DataError("pbltest needs a balanced panel of three or more periods with no gaps. Use pwartest.")
    x = find_basis(regressors(lm.design).block(v.size), None).values
    u, ratio = _random_effects_ml(v, x, clock.unit)
    z = _autocorrelation_score(clock.tables(u), ratio)
    name, null, notes = "Baltagi-Li test", f"{NO_SERIAL}, given random effects", lagged_outcome_caveat(lm)
    return (
        chi2_test(name, null, z**2, 1, notes) if alternative == "twosided" else normal_test(name, null, z, False, notes)
    )


def _random_effects_ml(y: Array, x: Array, unit: Groups) -> tuple[Array, float]:
    """Give the residuals and idios / (idios + T id) at the likelihood's maximum.

    Alternating GLS with the ratio moves it monotonically (Breusch), so a start at each end finds every candidate.
    """
    block, periods = np.vstack([y, x]), y.size // unit.n_levels
    block /= np.linalg.norm(block, axis=1)[:, None]
    means = group_means(unit, block)
    within, between = triangular_factor(block - means[:, unit.codes], None), triangular_factor(means, unit.counts)

    def climb(ratio: float) -> tuple[float, float, Array]:
        for _ in range(_MAX_STEPS):
            stacked = np.vstack([within, np.sqrt(ratio) * between])
            mix = np.append(1.0, -np.linalg.lstsq(stacked[:, 1:], stacked[:, 0], rcond=None)[0])
            inside, across = ((within @ mix) ** 2).sum(), ((between @ mix) ** 2).sum()
            if is_perfect_fit(inside, 1.0):
                raise EstimationError("pbltest has no residuals to test: nothing varies within the units.")
            before, ratio = ratio, inside / max((periods - 1) * across, inside)
            if abs(ratio - before) <= 1e-11 * ratio:
                return np.log(ratio) - periods * np.log(inside + ratio * across), ratio, mix
        raise ConvergenceError("The random-effects fit behind pbltest did not converge. Use pwartest.")

    _, ratio, mix = max(climb(1.0), climb(1e-12), key=lambda found: found[0])
    return mix @ block, ratio


def _autocorrelation_score(u: Array, ratio: float) -> float:
    """Standardise the score of rho from (N, T) residuals. A unit's inverse covariance is (I - c 11') / idios."""
    n_units, t = u.shape
    c, links = (1 - ratio) / t, 2 * (t - 1)
    weighted = u - c * u.sum(axis=1, keepdims=True)
    idios = (weighted * u).mean()
    score = (weighted[:, 1:] * weighted[:, :-1]).sum() / idios + n_units * c * links / 2
    # The expected information, over N/2: in rho, between rho and (id, idios), and in those two.
    own = links - 2 * c * (4 * t - 6) + (c * links) ** 2
    cross = np.array([ratio * links / t, -c * (1 + ratio) * links])
    nuisance = np.array([[1.0, ratio], [ratio, t - 1 + ratio**2]])
    return float(score / np.sqrt(n_units / 2 * (own - cross @ np.linalg.solve(nuisance, cross))))
