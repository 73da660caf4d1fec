"""The Anderson-Rubin test, as a function of a fitted model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

from fepanel._boundary import public
from fepanel._results import Result, Results, core_of
from fepanel.errors import OptionError

if TYPE_CHECKING:
    from fepanel._results.instruments.anderson_rubin import AndersonRubinTest


@public
def anderson_rubin(m: Result, value: float | Mapping[str, float] = 0, level: float = 0.95) -> "AndersonRubinTest":
    """Test the endogenous regressors' coefficients in a way that holds however weak the instruments are.

    y - Y value is regressed on all the instruments. With pi the coefficients of the q excluded ones and V their
    covariance, of the model's kind, pi' V^-1 pi / q is referred to F on q and the first stage's t tests' df.

    Args:
        m: A model from `feols` or `plm` with instruments.
        value: The coefficient under the null: one number, or a dict with one for each endogenous regressor.
        level: The level of the confidence set.

    Returns:
        A `HypothesisTest`. With one endogenous regressor it has `conf_set`, the values that are not rejected, as
        sorted (low, high) pairs. There may be none or several, and they may have no end.

    Example:
        >>> m = fp.feols("invest ~ 1 | firm | value ~ capital", fp.datasets.grunfeld())
        >>> len(fp.anderson_rubin(m).conf_set)
        1
    """
    if not isinstance(m, Result):
        hint = " Pick one, as in models[0]." if isinstance(m, Results) else ""
        raise OptionError(f"anderson_rubin takes one fitted model, not {type(m).__name__}.{hint}")
    test = getattr(m, "anderson_rubin", None)
    if test is None:
        core_of(m).refuse("anderson_rubin", 'it has no first stage. Fit one, as in feols("y ~ x | p ~ z", data)')
    return cast("AndersonRubinTest", test(value, level))
