"""The variance components of a random-effects model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._boundary import public_class
from fepanel._support import preformatted


@public_class
@dataclass(frozen=True, repr=False, eq=False)
class ErrorComponents:
    """The estimated variances of a random-effects model, as `ercomp()` gives them."""

    sigma2: dict[str, float]
    """The variances `idios` of the noise, and `id` or `time` or both of the effects; nested groups have `gp`."""
    theta: Any
    """The share of a group's mean that GLS removes: a number if the panel is balanced, else a Series by group.

    With two effects it is a dict of these by `id` and `time`; if the panel is balanced, `total` is the share of
    the overall mean that is added back. Nested effects have `id` and `gp`, both by unit. A tobit has None.
    """
    method: str
    notes: tuple[str, ...] = ()
    """Says which variances were negative, and set to zero."""

    def __repr__(self) -> str:
        total = sum(self.sigma2.values())
        rows = [f"{key:6}{v:12.5g}{v**0.5:12.5g}{v / total:8.3f}" for key, v in self.sigma2.items()]
        head = [f"Variance components ({self.method})", f"{'Variance':>18}{'Std. dev.':>12}{'Share':>8}"]
        theta = [] if self.theta is None else [f"Theta: {theta_text(self)}"]
        return "\n".join([*head, *rows, *theta, *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return preformatted(repr(self))


def theta_text(components: ErrorComponents) -> str:
    """Write theta, or its range over the groups."""

    def span(theta: Any) -> str:
        return " to ".join(dict.fromkeys(f"{value:.4f}" for value in (np.min(theta), np.max(theta))))

    if isinstance(components.theta, dict):
        return ", ".join(f"{key} {span(theta)}" for key, theta in components.theta.items())
    return span(components.theta)


def variances_text(components: ErrorComponents) -> str:
    """Write the variances and their shares, for a summary."""
    total = sum(components.sigma2.values())
    shares = [f"{key} {value:.5g} ({value / total:.1%})" for key, value in components.sigma2.items()]
    return f"{', '.join(shares)}; {components.method}"
