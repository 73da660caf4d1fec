"""Write the manual's table of which model supports which method, from what the models declare.

python -m tools.capabilities
"""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import fepanel as fp
from fepanel._results import Core, core_of
from tests.every_estimator.models import base
from tools.outputs import ROOT

PAGE = ROOT / "docs/capabilities.md"
ROWS = {
    "`feols`": "feols",
    "`feols` with instruments": "feols-iv",
    "`fepois`, `feglm`": "fepois",
    "`fenegbin`": "fenegbin",
    "`plm`: pooling, within": "plm-within",
    "`plm`: random": "plm-random",
    "`plm`: first differences": "plm-fd",
    "`plm` with instruments": "plm-iv",
    "`plm` with `ar=`": "plm-ar-within",
    "`pldv`": "pldv",
    "`pgmm`": "pgmm",
    "`hpj`": "hpj",
    "`fama_macbeth`": "fama_macbeth",
    "`pvcm`": "swamy",
    "`pmg`": "pmg",
    "`pcce`": "pcce",
    "`pggls`": "pggls",
    "`fgls`": "fgls",
    "`fgls` with correlated panels": "parks",
    "`common_shock`": "common_shock",
    "`adl`": "adl",
    "`arma`": "arma",
    "`pardl`: pooled mean group": "pardl-pmg",
    "`ife`": "ife",
    "`spml`: lag": "spml-lag",
    "`spml`: error": "spml-error",
    "`did`: twfe, sunab": "did-twfe",
    "`did`: the other methods": "did-imputation",
}
"""Each row's label, and the model that stands for it."""


class Capability(NamedTuple):
    """What a model must declare to get a method, and a call of that method."""

    is_declared: Callable[[Core], bool]
    call: Callable[[Any], Any]


def _covariance(name: str, is_declared: Callable[[Core], bool]) -> Capability:
    return Capability(is_declared, lambda m: m.with_vcov(name))


def _has_row_scores(core: Core) -> bool:
    fit = core.fitted.fit
    return fit is not None and getattr(fit, "owner", None) is None


def _shows_slopes(core: Core) -> bool:
    return core.averaging is None


def _is_one_regression(core: Core) -> bool:
    return core.traits.plain and not core.traits.instrumented and not core.candidates and _shows_slopes(core)


COVARIANCES = {
    "clusters": _covariance("~state", lambda core: core.fitted.covariance is not None),
    "NW, DK, two-way": _covariance("DK(2)", _has_row_scores),
    "PCSE": _covariance("PCSE", lambda core: _has_row_scores(core) and core.traits.additive_errors),
    "HC3, CR2": _covariance("CR2", lambda core: core.traits.projection or core.traits.reweighted),
    "CR3, jackknife": _covariance("jackknife", lambda core: core.traits.projection),
    "bootstrap": _covariance("bootstrap(2)", lambda core: core.traits.resamples),
}
METHODS = {
    "`margins`": Capability(lambda core: bool(core.means), lambda m: m.margins("x1")),
    "`decompose`": Capability(
        lambda core: core.traits.ordinary and _shows_slopes(core), lambda m: m.decompose("x1", {"other": "x2"})
    ),
    "`wildboot`": Capability(
        lambda core: core.traits.projection, lambda m: fp.wildboot(m, m.coef().index[1], reps=9, cluster="firm")
    ),
    "`ritest`": Capability(_is_one_regression, lambda m: fp.ritest(m, "x1", reps=9)),
    "`multipliers`": Capability(
        lambda core: core.traits.linear_in_lags and _shows_slopes(core), lambda m: fp.multipliers(m, "x1")
    ),
}


def example(model: str) -> Any:
    """Fit a row's model. Draws of periods repeat some, so a covariance across units needs far fewer units."""
    return base(model, subset="firm < 7") if model == "parks" else base(model)


def table(capabilities: dict[str, Capability]) -> str:
    """Give one table in Markdown."""
    lines = [["model", *capabilities], ["---"] * (1 + len(capabilities))]
    for label, model in ROWS.items():
        core = core_of(example(model))
        lines.append([label, *("yes" if each.is_declared(core) else "no" for each in capabilities.values())])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def refreshed() -> str:
    """Give the page's text, with its tables made again."""
    with warnings.catch_warnings(action="ignore", category=fp.FepanelWarning):
        tables = iter([table(COVARIANCES), table(METHODS)])
    return re.sub(r"(?m)(^\|.*\n)+", lambda _: next(tables), PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(refreshed(), "utf-8")
