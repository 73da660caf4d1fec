"""One model, as its formula describes it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from fepanel._formula.syntax import Expr

Term = tuple[Expr, ...]
"""The variables that an interaction multiplies; a main effect has one."""


def term_name(term: Term) -> str:
    """Name a term as in `a:b`."""
    return ":".join(variable.name for variable in term)


class Nesting(NamedTuple):
    """An `a/b` among the terms, and its variables. Whether a ratio was meant depends on their values."""

    whole: Expr
    variables: tuple[Expr, ...]


class EffectTerm(NamedTuple):
    """An absorbed effect: `a^b` has two factors, `a[x]` a slope, and `a[[x]]` no intercept."""

    factors: tuple[Expr, ...]
    slopes: tuple[Expr, ...] = ()
    intercept: bool = True

    @property
    def name(self) -> str:
        """The grouping's name, as in `a^b`."""
        return "^".join(factor.name for factor in self.factors)

    @property
    def parameter_names(self) -> list[str]:
        """A name for the constant, if there is one, and for each slope."""
        return [self.name] * self.intercept + [f"{self.name}[[{slope.name}]]" for slope in self.slopes]

    @property
    def code(self) -> str:
        """The effect as a formula writes it."""
        slopes = ", ".join(slope.code for slope in self.slopes)
        brackets = f"[{slopes}]" if self.intercept else f"[[{slopes}]]"
        return "^".join(factor.code for factor in self.factors) + (brackets if slopes else "")


@dataclass(frozen=True)
class Formula:
    """`outcome ~ terms | effects | endogenous ~ instruments`, with every shorthand expanded."""

    outcome: Expr
    terms: tuple[Term, ...]
    intercept: bool = True
    """Whether the formula asks for one. An effect that holds a constant replaces it."""
    effects: tuple[EffectTerm, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    """The excluded instruments; in plm's style, where `endogenous` is empty, every instrument."""
    offsets: tuple[Expr, ...] = ()
    nestings: tuple[Nesting, ...] = field(default=(), compare=False)

    @property
    def has_constant(self) -> bool:
        """Whether the model spans a constant, through its intercept or an effect."""
        return self.intercept or any(effect.intercept for effect in self.effects)

    @property
    def estimates_intercept(self) -> bool:
        """Whether `Intercept` is a regressor: the formula asks for it, and no effect holds a constant."""
        return self.intercept and not any(effect.intercept for effect in self.effects)

    @property
    def variables(self) -> list[Expr]:
        """Every variable, in any role."""
        groups = [*self.terms, *self.endogenous, *self.instruments, *(e.factors + e.slopes for e in self.effects)]
        return [self.outcome, *self.offsets, *(variable for group in groups for variable in group)]

    def __str__(self) -> str:
        right = " + ".join(filter(None, [_code(self.terms), *(f"offset({x.code})" for x in self.offsets)]))
        parts = [(right or "1") + ("" if self.intercept else " - 1"), " + ".join(e.code for e in self.effects)]
        parts.append(" ~ ".join(filter(None, [_code(self.endogenous), _code(self.instruments)])))
        return f"{self.outcome.code} ~ {' | '.join(filter(None, parts))}"


def _code(terms: tuple[Term, ...]) -> str:
    return " + ".join(":".join(variable.code for variable in term) for term in terms)
