"""The variance components of a random-effects model."""

import html
from dataclasses import dataclass
from typing import Any

import numpy as np

from fepanel._public import public_class


@public_class
@dataclass(frozen=True, repr=False, eq=False)
class ErrorComponents:
    """The estimated variances of a random-effects model, as `ercomp()` gives them."""

    sigma2: dict[str, float]
    """The variances `idios` of the noise, and `id` or `time` or both of the effects."""
    theta: Any
    """The share of a group's mean that GLS removes: a number if the panel is balanced, else a Series by group.

    With two effects it is a dict of these by `id` and `time`; if the panel is balanced, `total` is the share of
    the overall mean that is added back.
    """
    method: str
    notes: tuple[str, ...] = ()
    """Says which variances were negative, and set to zero."""

    def __repr__(self) -> str:
        total = sum(self.sigma2.values())
        rows = [f"{key:6}{v:12.5g}{v**0.5:12.5g}{v / total:8.3f}" for key, v in self.sigma2.items()]
        head = [f"Variance components ({self.method})", f"{'Variance':>18}{'Std. dev.':>12}{'Share':>8}"]
        return "\n".join([*head, *rows, f"Theta: {theta_text(self)}", *(f"Note: {note}" for note in self.notes)])

    def _repr_html_(self) -> str:
        return f'<pre class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</pre>'


def theta_text(components: ErrorComponents) -> str:
    """Write theta, or its range over the groups."""

    def span(theta: Any) -> str:
        return " to ".join(dict.fromkeys(f"{value:.4f}" for value in (np.min(theta), np.max(theta))))

    if isinstance(components.theta, dict):
        return ", ".join(f"{key} {span(theta)}" for key, theta in components.theta.items())
    return span(components.theta)
