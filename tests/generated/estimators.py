"""What may be drawn for each estimator. A new one joins the generated tests with an entry in `ESTIMATORS`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import fepanel as fp
from tests.generated.panels import FLAWS

# x1 and x2 stand alone in every model, so their coefficients do not depend on how the other terms are coded.
NUMBERS = ("x3", "log(p)", "I(x4^2)", "x3*x4", "x3:x4")
FACTORS = ("g", "factor(h)", "b", "x3*g", "x4:g", "g*factor(h)", "g/x3")
LAGS = ("l(x3, 1)", "d(x4)")
TERMS = NUMBERS + FACTORS + LAGS

ONE_OR_TWO = ("", "firm", "year", "firm + year")
EFFECTS = (*ONE_OR_TWO, "state + year", "firm + h^year", "firm + year + h")
SLOPES = ("firm[trend]", "year + state[trend]", "firm[[trend]]")

SANDWICHES = ("iid", "hetero", "~firm", "~state", "~firm + year", "DK(2)", "NW(1)")
LEVERAGE = ("HC2", "HC3", "CR2 ~ firm")
GROUPS = ("individual", "time")


@dataclass(frozen=True)
class Estimator:
    function: Callable
    options: dict = field(default_factory=dict)  # The choices for each keyword.
    template: str = "{y} ~ x1 + {terms}{effects}"
    outcome: str = "y"
    terms: tuple = TERMS
    effects: tuple = ("",)
    vcov: tuple = SANDWICHES
    weights: bool = True
    units: tuple = (12, 24)
    periods: tuple = (7, 12)
    flaws: tuple = FLAWS
    dynamic: bool = False  # It takes lags whatever the formula says.
    tolerance: float = 1e-6  # In standard errors. A search on function values finds half the digits of a solve.

    def but(self, options=(), **changes):
        return replace(self, options=self.options | dict(options), **changes)


_ols = Estimator(fp.feols, {"fixef_rm": ("perfect_fit", "none")}, effects=EFFECTS + SLOPES)
_glm = _ols.but(function=fp.feglm, effects=EFFECTS[:5], units=(20, 30), periods=(10, 14), tolerance=1e-5)
_plm = Estimator(fp.plm, {"effect": (*GROUPS, "twoways")}, terms=(*TERMS, "c"))
_plm_iv = _plm.but(template="{y} ~ x1 + {terms} | . - x1 + z1 + z2")
_by_group = Estimator(fp.pmg, terms=(*NUMBERS, "b", "g", *LAGS), vcov=(), units=(18, 24), periods=(20, 26))
_long = Estimator(fp.fgls, effects=ONE_OR_TWO, units=(6, 9), periods=(20, 28))
_balanced = _long.but(terms=NUMBERS + FACTORS, flaws=(), weights=False, tolerance=1e-4)
_one_way = {"effect": ("individual",)}

ESTIMATORS = {
    "feols": _ols.but(vcov=(*SANDWICHES, *LEVERAGE, "CR3 ~ firm", "PCSE")),
    "feols-iv": _ols.but(template="{y} ~ {terms}{effects} | x1 ~ z1 + z2"),
    "fepois": _glm.but(function=fp.fepois, outcome="count", effects=EFFECTS + SLOPES, vcov=SANDWICHES + LEVERAGE),
    "fenegbin": _glm.but(function=fp.fenegbin, outcome="count"),
    "logit": _glm.but({"family": ("logit",)}, outcome="yes"),
    "probit": _glm.but({"family": ("probit",)}, outcome="yes"),
    "gaussian": _glm.but({"family": ("gaussian",)}),
    "pooling": _plm.but({"model": ("pooling",)}),
    "within": _plm.but({"model": ("within",)}, terms=TERMS),
    "between": _plm.but({"model": ("between",), "effect": GROUPS}, vcov=("iid", "hetero"), terms=TERMS,
                        units=(24, 30), periods=(22, 26)),
    "fd": _plm.but({"model": ("fd",)} | _one_way, terms=TERMS, dynamic=True),
    "random": _plm.but({"model": ("random",), "random_method": ("swar", "walhus", "amemiya", "nerlove")},
                       units=(20, 30), periods=(16, 20)),
    "stata": _plm.but({"model": ("random", "cre"), "random_method": ("stata", "stata_sa")} | _one_way, weights=False,
                      units=(30, 40)),
    "cre-ml": _plm.but({"model": ("random", "cre"), "random_method": ("ml",)} | _one_way, units=(30, 40)),
    "nested": _plm.but({"model": ("random",), "effect": ("nested",), "group": ("state",),
                        "random_method": ("swar", "walhus", "amemiya")}, units=(40, 50)),
    "ar1-random": _plm.but({"model": ("random",), "ar": ("common",)} | _one_way, weights=False, dynamic=True),
    # Across a gap, this method depends on the origin of the variables, and warns of it.
    "ar1-within": _balanced.but({"ar": ("common",)}, function=fp.plm, effects=("",), flaws=("unbalanced",)),
    "restated": _plm.but({"model": ("within",), "intercept": (True,), "restrict": (None, "z1 + z2 = 0")}, terms=TERMS,
                         template="{y} ~ x1 + z1 + z2 + {terms}"),
    "pldv": Estimator(fp.pldv, {"upper": (None, 9)}, outcome="count", vcov=(), weights=False, tolerance=1e-4),
    "within-iv": _plm_iv.but({"model": ("within",)}, terms=TERMS),
    "random-iv": _plm_iv.but({"model": ("random",), "inst_method": ("bvk", "baltagi")} | _one_way, units=(24, 36)),
    "ht": _plm.but({"model": ("ht",)} | _one_way, template="{y} ~ x1 + z1 + c + {terms} | x2 + z1", terms=TERMS,
                   units=(24, 36)),
    "fama_macbeth": _by_group.but({"lag": (0, 1, 3)}, function=fp.fama_macbeth, periods=(8, 14)),
    "pvcm": _by_group.but({"model": ("within", "random"), "effect": GROUPS}, function=fp.pvcm),
    "pmg": _by_group.but({"model": ("mg", "dmg", "cmg")}, units=(8, 14), periods=(26, 32)),
    "pcce": _by_group.but({"model": ("mg", "p")}, function=fp.pcce, units=(8, 14), periods=(26, 32)),
    "pgmm": Estimator(
        fp.pgmm,
        {"effect": ("individual", "twoways"), "model": ("onestep", "twosteps"), "transformation": ("d", "ld", "fod"),
         "collapse": (False, True)},
        "{y} ~ l({y}, 1) + x1 + {terms} | l({y}, 2:4)",
        vcov=(), weights=False, units=(70, 90), periods=(6, 9), dynamic=True,
    ),
    "xtabond2": Estimator(
        fp.pgmm,
        {"effect": ("individual", "twoways"), "model": ("onestep", "twosteps"), "transformation": ("ld",),
         "intercept": (True,), "ordinary": ("stacked",)},
        "{y} ~ l({y}, 1) + x1 + {terms} | l({y}, 2:4)",
        vcov=(), weights=False, units=(70, 90), periods=(6, 9), dynamic=True,
    ),
    "fgls": _long.but({"panels": ("iid", "hetero"), "ar": (None, "common", "panel")}, vcov=(None, "PCSE", "~firm"),
                      dynamic=True),
    "parks": _balanced.but({"panels": ("correlated",), "ar": (None, "common", "panel")}, effects=("", "firm"),
                           vcov=(), dynamic=True, tolerance=1e-6),
    "pggls": Estimator(fp.pggls, {"model": ("within", "pooling", "fd")}, vcov=(), weights=False,
                       units=(50, 70), periods=(5, 8), dynamic=True),
    "common_shock": _balanced.but(function=fp.common_shock, effects=("", "firm", "firm[trend]"), vcov=()),
    "ife": _balanced.but({"factors": (1, 2)}, function=fp.ife, effects=ONE_OR_TWO[1:], units=(14, 18),
                         periods=(12, 16)),
    "adl": _long.but({"max_lag": (1, 2), "ic": ("aic", "bic")}, function=fp.adl, terms=("log(p)", "g", "factor(h)"),
                     dynamic=True),
    "pardl": _by_group.but({"model": ("pmg", "mg"), "order": ((1, 1), (2, 0))}, function=fp.pardl, weights=False,
                           terms=("log(p)", "x3", "b"), units=(6, 9), periods=(28, 34), dynamic=True),
    "dfe": _long.but({"model": ("dfe",), "order": ((1, 1), (2, 2))}, function=fp.pardl, effects=("",), weights=False,
                     terms=("log(p)", "g", "factor(h)"), dynamic=True),
    "hpj": Estimator(fp.hpj, template="{y} ~ l({y}, 1) + x1 + {terms}{effects}", effects=("firm", "firm + year"),
                     vcov=(), weights=False, periods=(12, 16), dynamic=True),
    "arma": _long.but({"order": ((1, 0), (0, 1), (1, 1))}, function=fp.arma, effects=(*ONE_OR_TWO, "firm[trend]"),
                      vcov=(), weights=False, dynamic=True, tolerance=1e-4),
    "spml": _balanced.but({"spatial": ("lag", "error")}, function=fp.spml, vcov=(), units=(12, 20), periods=(6, 10)),
}  # fmt: skip
