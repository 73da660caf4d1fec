"""Tests of the instruments' strength and validity, under the model's covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fepanel._algebra.least_squares import is_perfect_fit, sum_of_squares
from fepanel._algebra.reduced_form import ReducedForm
from fepanel._results.core import Core
from fepanel._results.hypothesis import HypothesisTest, chi2_test, f_test
from fepanel._support import Array, caveat, listing, withheld
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov import Covariance, Fit, SmallSample
from fepanel.vcov._effective import effective_clusters_notes
from fepanel.vcov._given import GivenMatrix
from fepanel.vcov._regression_fit import RegressionFit

Summed = Mapping[tuple[float, ...], Fit]
"""The auxiliary regressions that a fit on partitions made with its last pass, by their combinations."""

_SINGULAR = 1e-12
_NO_FACTOR = SmallSample(k_adj=False, g_adj=False)


@dataclass(frozen=True, eq=False)
class Identification:
    """The auxiliary regressions of one model: of any combination of (e, Y) on the instruments."""

    model: Core
    first: Sequence[Core]
    form: ReducedForm
    summed: Summed
    resid: Array | None
    """The residuals of 2SLS, if they are not those of the model's scores."""

    @property
    def is_classical(self) -> bool:
        """Whether the covariance is "iid"."""
        return self.first[0].estimate.is_classical

    @property
    def df(self) -> float:
        """The second df of F tests."""
        return self.first[0].estimate.f_reference(self._loading)[1]

    @property
    def _loading(self) -> Array:
        """Takes a first stage's coefficients to R times those of the excluded instruments."""
        names = self.first[0].names
        return self.form.root @ np.eye(len(names))[[names.index(name) for name in self.form.instruments]]

    @property
    def _positions(self) -> dict[str, int]:
        """The places of the excluded instruments among a first stage's coefficients."""
        return {name: self.first[0].names.index(name) for name in self.form.instruments}

    @property
    def doubts(self) -> tuple[str, ...]:
        """Say if the design hides the variance of an instrument's coefficient, as it does in each such regression."""
        check = self.first[0].estimate.check
        if check is None or not (faint := [name for name, j in self._positions.items() if check.faint[j]]):
            return ()
        return (f"This test is unreliable. The variance is far too small for {listing(faint)}: {check.cause}.",)

    def cluster_notes(self) -> tuple[str, ...]:
        """Say where few clusters carry an instrument."""
        stage = self.first[0]
        if stage.fit is None or stage.covariance is None or not stage.estimate.clusters:
            return ()
        return effective_clusters_notes(stage.covariance, stage.fit, self._positions)

    def check_residuals(self, test: str) -> None:
        """Refuse a test of residuals that are only rounding error."""
        design, resid = self.model.design, np.append(self.form.explained[:, 0], self.form.unexplained[:, 0])
        if design is None or self.model.on_partitions:
            return
        spread, raw = (sum_of_squares(y, design.weights) for y in (design.y - design.y.mean(), design.y))
        if is_perfect_fit(resid @ resid, spread, raw):
            raise EstimationError(f"{test} has no residuals to test: the model fits its outcome perfectly.")

    def variance(self, combination: Array, test: str) -> Array:
        """Give the covariance of `form.explained @ combination`."""
        self._check_covariance(test)
        used, units = np.flatnonzero(combination), np.eye(combination.size)
        if used.size == 1 and used[0]:
            matrix = self.first[used[0] - 1].estimate.matrix * combination[used[0]] ** 2
        elif self.is_classical and self.form.ssr(units[1]) > 0:
            matrix = self.first[0].estimate.matrix * (self.form.ssr(combination) / self.form.ssr(units[1]))
        else:
            fit = self.summed.get(tuple(combination)) or self._regression(combination, test)
            covariance, own = self._inference()
            with withheld():
                matrix = covariance.estimate(replace(fit, ssc=own.ssc)).matrix
        loading = self._loading
        used = np.flatnonzero(loading.any(axis=0))
        return loading[:, used] @ np.asarray(matrix)[np.ix_(used, used)] @ loading[:, used].T

    def _check_covariance(self, test: str) -> None:
        if self.is_classical and not self.model.estimate.is_classical:
            self.model.refuse(test, "a given matrix says nothing of its first stage. Name a covariance in with_vcov")
        variances = self.first[0].estimate.matrix.diagonal()
        if blind := [name for name, j in self._positions.items() if np.isnan(variances[j])]:
            raise EstimationError(
                f"{test} is not defined: the covariance of the instruments' moments is singular, with no variance for "
                f"{listing(blind)}, as when an instrument lies within one cluster or there are only two. Use fewer "
                "instruments, or change covariance."
            )

    def _inference(self) -> tuple[Covariance, Fit]:
        stage = self.first[0]
        assert stage.covariance is not None
        assert stage.fit is not None
        return stage.covariance, stage.fit

    def _two_stage_resid(self, test: str) -> Array:
        self.model.kept_structure(test)
        if self.model.on_partitions:
            self.model.refuse(test, 'a fit on partitioned data has it only under vcov="iid". Load the data into memory')
        assert self.model.fit is not None
        return self.model.fit.resid if self.resid is None else self.resid

    def _regression(self, combination: Array, test: str) -> Fit:
        resid, fits = self._two_stage_resid(test), [stage.kept_regression(test) for stage in self.first]
        return auxiliary_fit(fits, combination, resid)

    def kleibergen_paap(self) -> HypothesisTest:
        """Test that the first stages' coefficients lack full rank."""
        combination, directions = self.form.weakest()
        variance = directions @ self.variance(combination, "The Kleibergen-Paap F") @ directions.T
        wald = quadratic_form(directions @ self.form.explained @ combination, variance)
        return _without_pvalue("Kleibergen-Paap rk Wald F", wald / len(self.form.instruments), self.doubts)

    def cragg_donald(self) -> HypothesisTest:
        """Make the same test for independent errors of one size."""
        statistic = self.form.classical_f(self.form.weakest()[0], len(self.form.instruments))
        return _without_pvalue("Cragg-Donald F", statistic)

    def sanderson_windmeijer(self) -> dict[str, HypothesisTest]:
        """Test the instruments' hold on each endogenous regressor, given the others."""
        tests, df1 = {}, len(self.form.instruments) - len(self.first) + 1
        for j, name in enumerate(self.form.endogenous):
            statistic = self.wald(self.form.conditional(j), "The Sanderson-Windmeijer F") / df1
            null = f"the excluded instruments do not move {name} apart from any other endogenous regressor"
            tests[name] = f_test("Sanderson-Windmeijer F test", null, statistic, df1, self.df, self.doubts)
        return tests

    def effective_f(self) -> HypothesisTest:
        """Give Montiel Olea and Pflueger's statistic."""
        if len(self.first) > 1:
            self.model.refuse("The effective F", 'it is defined for one endogenous regressor. Use "kpr" or "swf"')
        trace = np.trace(self.variance(np.array([0.0, 1.0]), "The effective F"))
        if not trace > 0:
            raise singular()
        statistic = np.square(self.form.explained[:, 1]).sum() / trace
        return _without_pvalue("Montiel Olea-Pflueger effective F", statistic, self.doubts)

    def hansen(self) -> HypothesisTest:
        """Minimise the GMM criterion, whose weights come from the residuals of 2SLS."""
        df, name = len(self.form.instruments) - len(self.first), "Hansen's J test"
        if not df:
            self.model.refuse(name, "it needs more excluded instruments than endogenous regressors")
        self._check_covariance(name)
        self.check_residuals(name)
        if self.is_classical:
            if "sargan" not in self.model.stats:
                raise singular()
            return replace(self.model.stats["sargan"], name=name)
        resid, covariance, fit = self._two_stage_resid(name), self._inference()[0], self.first[0].kept_regression(name)
        moments = whitened(self.form.explained, bare_sandwich(covariance, fit.combined(self._loading), resid))
        statistic = np.asarray(np.linalg.qr(np.roll(moments, -1, axis=1), mode="r"))[-1, -1] ** 2
        return chi2_test(
            name, "the instruments are uncorrelated with the error", statistic, df, tuple(map(caveat, self.doubts))
        )

    def wald(self, combination: Array, test: str) -> float:
        """Give the Wald statistic of all the instruments, in the regression of a combination."""
        return quadratic_form(self.form.explained @ combination, self.variance(combination, test))


def rank_combinations(form: ReducedForm) -> list[Array]:
    """List the combinations that the tests of strength regress, but for those that are a first stage."""
    p = len(form.endogenous)
    return [form.weakest()[0], *map(form.conditional, range(p))] if p > 1 else []


def auxiliary_fit(first: Sequence[RegressionFit], combination: Array, two_stage_resid: Array) -> RegressionFit:
    """Regress a combination on the instruments, by combining the residuals of the first stages."""
    fit = first[0]
    resid = np.sum([weight * stage.resid for weight, stage in zip(combination[1:], first, strict=True)], axis=0)
    if combination[0]:
        resid += combination[0] * fit.less_regressors(two_stage_resid[None])[0]
    return with_resid(fit, resid)


def with_resid(fit: RegressionFit, resid: Array) -> RegressionFit:
    """Give the same regressors with other residuals."""
    return replace(fit, resid=resid, dispersion=sum_of_squares(resid, fit.weights) / max(fit.nobs - 1, 1))


def bare_sandwich(covariance: Covariance, fit: RegressionFit, resid: Array) -> Array:
    """Give a covariance of the fit's coefficients from other residuals, with no small-sample factor."""
    if isinstance(covariance, GivenMatrix):
        raise OptionError("A given matrix is about the coefficients, and cannot weigh the moments. Name a covariance.")
    with withheld():
        return np.asarray(covariance.estimate(replace(with_resid(fit, resid), ssc=_NO_FACTOR)).matrix)


def whitened(values: Array, variance: Array) -> Array:
    """Multiply by an inverse square root of a covariance, which must have full rank."""
    scale = np.sqrt(np.abs(variance.diagonal()))
    if not (np.isfinite(variance).all() and (scale > 0).all()):
        raise singular()
    roots, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    if roots[0] < _SINGULAR:
        raise singular()
    return (vectors / np.sqrt(roots)).T / scale @ values


def quadratic_form(values: Array, variance: Array) -> float:
    """Give values' variance^-1 values."""
    return float(np.square(whitened(values, variance)).sum())


def singular() -> EstimationError:
    """Give the error for a covariance that cannot be inverted."""
    return EstimationError(
        "The covariance of the instruments' moments is singular, as it is with fewer clusters than instruments, or "
        "with a dummy that lies within one cluster. Use fewer instruments, absorb such dummies, or change covariance."
    )


def _without_pvalue(name: str, statistic: float, notes: tuple[str, ...] = ()) -> HypothesisTest:
    return HypothesisTest(name, "the instruments are weak", float(statistic), np.nan, (), "F", notes)
