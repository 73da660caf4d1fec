"""A fit that is no more than scores and bread: all that a model must give for the sandwiches to serve it.

With m scores s_j in p parameters and the (p, p) bread B, the error of the estimate is about B (sum of s_j), and a
sandwich is B (sum of products of the scores' sums) B' (Zeileis 2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from fepanel._data import example_rows
from fepanel._design import Grouping, Sample
from fepanel._rows import Groups, gram, group_sums, is_nested
from fepanel._support import Array
from fepanel.errors import OptionError
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._regression_fit import RegressionFit
from fepanel.vcov._small_sample import SmallSample
from fepanel.vcov._traits import Traits


@dataclass(frozen=True, eq=False, kw_only=True)
class ScoreFit(Fit):
    """Scores by row, or by the groups of `owner`. The `sample` then has one row of each group, to read columns on."""

    _scores: Array
    """(p, m)."""
    whole: Sample
    """All the rows."""
    owner: tuple[str, ...] | None = None
    to_ancillary: Array | None = None
    """(q, p): takes the parameters to those that are estimated and not shown, such as a variance."""
    robust: Estimate | None = None
    """What clustering by the `owner` means for this model, where it is not the plain sandwich."""
    proxy: RegressionFit | None = None
    """A regression in which the same coefficients rest on the same rows, for the design check."""
    limits: ClassVar[str] = 'This needs a residual for each row, and the model has only scores. Use vcov="cluster".'

    @classmethod
    def of(
        cls,
        sample: Sample,
        scores: Array,
        bread: Array,
        traits: Traits,
        ssc: SmallSample,
        owner: tuple[str, ...] | None = None,
        to_coef: Array | None = None,
        **fields: Any,
    ) -> Self:
        """Take (p, m) scores by row, or by the owner's groups in sorted order. Tests are z tests."""
        rows = sample
        if owner is not None:
            examples = example_rows(sample.factor(owner))
            order = np.argsort(examples)
            rows, scores = sample.only(examples[order], "summed"), scores.take(order, axis=1)
        to_coef = np.eye(len(bread)) if to_coef is None else to_coef
        return cls(
            nobs=sample.n_rows,
            ssc=ssc,
            traits=traits,
            sample=rows,
            whole=sample,
            owner=owner,
            z_tests=True,
            _scores=scores,
            _basis_bread=bread,
            _to_coef=to_coef,
            _extra_parameters=len(bread) - len(to_coef),
            **fields,
        )

    def __post_init__(self) -> None:
        if self.traits.likelihood:
            object.__setattr__(self, "model_based", Estimate(self.bread, np.inf, "Observed information"))

    def combined(self, weights: Array) -> Self:
        return replace(super().combined(weights), model_based=None, robust=None, proxy=None)

    def mixed(self, weights: Array) -> Self:
        """Give the fit whose influences are these mixtures of the scores. No bread of all the scores is needed."""
        one = np.eye(len(weights))
        return replace(self, _scores=weights @ self._scores, _basis_bread=one, _to_coef=one)

    def with_ancillary(self, weights: Array) -> Self:
        """Give the fit of some combinations of the coefficients followed by the ancillary parameters."""
        assert self.to_ancillary is not None
        both, extra = np.vstack([self._to_coef, self.to_ancillary]), self._extra_parameters - len(self.to_ancillary)
        return replace(self, _to_coef=both, _extra_parameters=extra).combined(weights)

    @property
    def influence(self) -> Array:
        """(m, k): each score's contribution to the error of the estimate."""
        return (self.loading @ self._scores).T

    @property
    def scores(self) -> Array:
        """(m, k): the scores, with any other parameters profiled out."""
        return np.linalg.solve(self.bread, self.influence.T).T

    def _sums(self, grouping: Grouping) -> Array:
        return group_sums(self.sample.factor(grouping), self._scores)

    def meats(self, factor: Array | None, groupings: Sequence[Groups | None]) -> list[Array]:
        scores = self._scores if factor is None else self._scores * factor
        return [gram(scores if groups is None else group_sums(groups, scores)) for groups in groupings]

    def classical_variances(self) -> Array:
        return (self.hetero_sandwich() if self.model_based is None else self.model_based.matrix).diagonal()

    def check_columns(self, columns: Sequence[str]) -> None:
        """Raise for a column that has no one value for each score."""
        if self.owner is None:
            return
        for column in columns:
            if not is_nested(self.whole.factor(self.owner), self.whole.factor(column)):
                owner = "^".join(self.owner)
                raise OptionError(
                    f"This model has one score for each {owner}, so its errors are robust by {owner} or by coarser "
                    f"groups. {column!r} varies within some {owner}: cluster by one column that does not."
                )


def scoring(fit: Fit, influence: Array) -> ScoreFit:
    """Give a fit of other estimates, with these (j, m) influences. Its sample, K and rules are those of `fit`."""
    one = np.eye(len(influence))
    return ScoreFit(
        nobs=fit.nobs,
        ssc=fit.ssc,
        traits=Traits(),
        sample=fit.sample,
        whole=fit.sample,
        effects=fit.effects,
        z_tests=fit.z_tests,
        _frequencies=fit.frequencies,
        _scores=influence,
        _basis_bread=one,
        _to_coef=one,
        _extra_parameters=fit.count_parameters(rule="none") - len(influence),
    )
