"""The type of what estimators return, which their formula's text decides."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self, overload

from fepanel._results.hypothesis import HypothesisTest
from fepanel._results.multiple import Results
from fepanel._results.result import Result

if TYPE_CHECKING:

    class OneOrSeveral(Result, Results):
        """To a type checker, a result that may be a sequence of its own kind."""

        @overload
        def __getitem__(self, position: int) -> Self: ...
        @overload
        def __getitem__(self, position: slice) -> Self: ...
        def __getitem__(self, position: Any) -> Any: ...
        def __iter__(self) -> Iterator[Self]: ...

    class Fitted(OneOrSeveral):
        """A result with every member that some formula gives it."""

        @property
        def first_stage(self) -> dict[str, Result]:
            """With instruments: each endogenous regressor's regression on them."""

        @property
        def theta(self) -> float:
            """The dispersion of a negative binomial model."""

        @property
        def kappa(self) -> float:
            """With `iv_method="liml"`: the k of the k-class estimator."""

        def anderson_rubin(self, value: float | Mapping[str, float] = 0, level: float = 0.95) -> HypothesisTest:
            """With instruments: the same as `fp.anderson_rubin`."""

        def bias_corrected(self, lag: int = 0) -> Result:
            """In a logit or probit model with effects: correct the incidental parameter bias."""

else:
    OneOrSeveral = Result
    Fitted = Result | Results
