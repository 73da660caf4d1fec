"""The options of `plm` that choose a model, and which of them go together."""

from collections.abc import Sequence
from typing import NamedTuple

from fepanel._boundary import check_choice, check_flag, check_integer
from fepanel._estimators.static.components import METHODS
from fepanel._fitting.panel import EFFECTS
from fepanel._formula import Formula
from fepanel.errors import OptionError

MODELS = {
    "pooling": "Pooled",
    "within": "Within",
    "between": "Between",
    "fd": "First differences",
    "random": "Random effects",
    "cre": "Correlated random effects",
    "ht": "Hausman-Taylor",
}
RANDOM = ("random", "cre", "ht")
_ALLOWED_EFFECTS = {"between": ("individual", "time"), "random": (*EFFECTS, "nested")}
_ALLOWED_EFFECTS |= dict.fromkeys(("fd", "cre", "ht"), ("individual",))
_BY_MOMENTS = ("swar", "amemiya", "walhus")
_ONE_EFFECT = ("stata", "stata_sa", "ml")


class Choices(NamedTuple):
    """The keywords of these names."""

    model: str
    effect: str
    random_method: str
    inst_method: str
    random_dfcor: int | None
    group: str | None
    ar: str | None
    intercept: bool
    restrict: str | Sequence[str] | None

    def check(self, formula: Formula, weighted: bool) -> None:
        """Raise for an unknown value, and for options that do not combine."""
        check_choice("model", self.model, MODELS)
        check_choice("effect", self.effect, (*EFFECTS, "nested"))
        check_choice("random_method", self.random_method, METHODS)
        check_choice("inst_method", self.inst_method, ("bvk", "baltagi", "am", "bms"))
        check_choice("ar", self.ar, (None, "common"))
        self._check_effect()
        self._check_variances(weighted)
        self._check_instruments(bool(formula.instruments))
        if self.ar:
            self._check_ar(weighted)
        if check_flag("intercept", self.intercept) and (self.model != "within" or self.ar or not formula.intercept):
            raise OptionError(
                'intercept=True reports the mean effect of model="within", without ar= or "- 1". Any other model has '
                'an intercept unless its formula says otherwise, as in "y ~ x - 1".'
            )
        if self.restrict is not None and self.random_method == "ml":
            raise OptionError('restrict= does not go with random_method="ml". Substitute it into the formula.')

    def _check_effect(self) -> None:
        model, effect = self.model, self.effect
        allowed = _ALLOWED_EFFECTS.get(model, EFFECTS)
        if effect not in allowed:
            advice = " For period effects, add factor() of the time column to the formula." * (model != "between")
            advice = ' Nested effects are random: write model="random".' if effect == "nested" else advice
            raise OptionError(
                f'model="{model}" has no effect="{effect}". Use {" or ".join(map(repr, allowed))}.{advice}'
            )
        if (effect == "nested") != (self.group is not None) or not isinstance(self.group, str | None):
            raise OptionError(
                'Nested random effects need both effect="nested" and group=, the name of the column whose groups '
                "hold the units."
            )

    def _check_variances(self, weighted: bool) -> None:
        method, model = self.random_method, self.model
        for name, given in (("random_method", method != "swar"), ("random_dfcor", self.random_dfcor is not None)):
            if given and model not in ("random", "cre"):
                raise OptionError(
                    f'{name} applies to model="random", not to model="{model}". Write model="random" to use it.'
                )
        if self.random_dfcor is not None:
            check_choice("random_dfcor", check_integer("random_dfcor", self.random_dfcor), (0, 1, 2, 3))
            if method not in _BY_MOMENTS:
                raise OptionError('random_dfcor applies to random_method="swar", "amemiya" and "walhus" only.')
        if self.effect == "nested" and (method not in _BY_MOMENTS or self.random_dfcor not in (None, 3)):
            raise OptionError(
                'effect="nested" takes random_method="swar", "amemiya" or "walhus", with exact expectations. Use one '
                "of those, and no random_dfcor."
            )
        if method in _ONE_EFFECT and self.effect == "twoways":
            raise OptionError(
                f'random_method="{method}" has one random effect. Add factor() of the time column to the formula, '
                'or use "swar".'
            )
        if weighted and method.startswith("stata"):
            raise OptionError(f'random_method="{method}" is not defined with weights. Use "swar" or "ml".')

    def _check_instruments(self, instrumented: bool) -> None:
        if self.inst_method != "bvk" and not (self.model in ("random", "ht") and instrumented):
            raise OptionError(
                'inst_method applies to random effects with instruments. Write model="random", and list the '
                "instruments after '|' in the formula."
            )
        exogenous_only = {
            'model="cre"': self.model == "cre",
            'effect="nested"': self.effect == "nested",
            f'random_method="{self.random_method}"': self.random_method in _ONE_EFFECT,
            "ar=": self.ar is not None,
            "restrict=": self.restrict is not None,
        }
        for name, given in exogenous_only.items():
            if given and instrumented:
                raise OptionError(f"{name} takes no instruments. Leave it out, or remove the part after '|'.")

    def _check_ar(self, weighted: bool) -> None:
        if self.model not in ("within", "random") or self.effect != "individual" or weighted:
            raise OptionError(
                'ar="common" applies to model="within" or "random", with effect="individual" and no weights. For '
                "period effects, add factor() of the time column; for other models, use fgls."
            )
        if self.random_method != "swar" or self.random_dfcor is not None:
            raise OptionError('ar="common" has its own variance components. Leave out random_method and random_dfcor.')
