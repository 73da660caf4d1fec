"""Small-sample rules: how parameters are counted, and which factors scale a covariance."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from fepanel._boundary import check_choice, check_flag, public
from fepanel.errors import OptionError


class Rescaling(NamedTuple):
    """What multiplies each squared residual in a sandwich. k counts no effects, and neither does the leverage h."""

    n_less: int | None = None
    """(n - this)/(n - k)."""
    by_groups: bool = False
    """G/(G-1), for the clusters, periods or rows that the scores are summed in."""
    power: int = 0
    """1/(1 - h) to this power."""
    graded: bool = False
    """The power is at most nh/k."""


@dataclass(frozen=True)
class SmallSample:
    """The rules that `fepanel.ssc` describes."""

    k_adj: bool = True
    k_fixef: str = "nonnested"
    k_exact: bool = False
    g_adj: bool = True
    g_df: str = "min"
    t_df: str = "min"

    def __post_init__(self) -> None:
        for name in ("k_adj", "k_exact", "g_adj"):
            check_flag(name, getattr(self, name))
        check_choice("k_fixef", self.k_fixef, ("nonnested", "full", "none"))
        check_choice("g_df", self.g_df, ("min", "conventional"))
        check_choice("t_df", self.t_df, ("min", "conventional"))


@dataclass(frozen=True, kw_only=True)
class PeerRules(SmallSample):
    """A preset that follows another package where the arguments of `ssc` cannot."""

    sandwich_only: bool = False
    """The rules change a sandwich's factor alone: not the error variance, and not the N-K of t tests."""
    k_over_n: bool = False
    """The factor for K is N/(N-K) in every sandwich."""
    lone_nesting: bool = False
    """K leaves out only a lone effect that every cluster variable nests, and then all of it."""
    rescaling: Rescaling | None = None


_NO_PEER = PeerRules()


def peer_rules(rules: SmallSample) -> PeerRules:
    """Give what a preset adds to the rules. Any others add nothing."""
    return rules if isinstance(rules, PeerRules) else _NO_PEER


@public
def ssc(
    k_adj: bool = True,
    k_fixef: str = "nonnested",
    k_exact: bool = False,
    g_adj: bool = True,
    g_df: str = "min",
    t_df: str = "min",
) -> SmallSample:
    """Choose the small-sample corrections. The defaults are fixest's.

    A clustered covariance is multiplied by G/(G-1) x (N-1)/(N-K), and its t tests have G-1 df.

    Args:
        k_adj: Apply (N-1)/(N-K); N/(N-K) for the heteroskedasticity-robust covariance.
        k_fixef: The effects that K counts: all but those nested in a cluster ("nonnested"), "full" or "none".
        k_exact: Count the effects by their true rank, not as levels less one for each effect after the first.
        g_adj: Apply G/(G-1).
        g_df: In multiway clustering, use the smallest G ("min") or each term's own ("conventional").
        t_df: Test on the smallest G-1 ("min") or on N-K ("conventional").

    Example:
        >>> rules = fp.ssc(k_fixef="full")
        >>> m = fp.feols("invest ~ value | firm", fp.datasets.grunfeld(), vcov="cluster", ssc=rules)
    """
    return SmallSample(k_adj, k_fixef, k_exact, g_adj, g_df, t_df)


_PLM = PeerRules(k_adj=False, k_fixef="full", g_adj=False, t_df="conventional", sandwich_only=True)
_PRESETS = {
    "fixest": SmallSample(),
    "areg": SmallSample(k_fixef="full"),
    "plm": _PLM,
    "linearmodels": PeerRules(g_adj=False, t_df="conventional", sandwich_only=True, k_over_n=True, lone_nesting=True),
}
_PLM_TYPES = {
    "HC1": Rescaling(n_less=0),
    "HC2": Rescaling(power=1),
    "HC3": Rescaling(power=2),
    "HC4": Rescaling(power=4, graded=True),
    "sss": Rescaling(n_less=1, by_groups=True),
}
_PRESETS |= {f"plm-{name}": replace(_PLM, rescaling=rule) for name, rule in _PLM_TYPES.items()}


def small_sample(spec: SmallSample | str | None) -> SmallSample:
    """Read the `ssc=` keyword."""
    if isinstance(spec, SmallSample):
        return spec
    if not isinstance(spec, str | None):
        raise OptionError(f"ssc must come from fepanel.ssc(...), or be one of {', '.join(_PRESETS)}; not {spec!r}.")
    name = "fixest" if spec is None else spec
    check_choice("ssc", name, _PRESETS)
    return _PRESETS[name]
