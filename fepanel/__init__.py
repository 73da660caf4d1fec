"""Panel-data econometrics through formulas, with the numbers of R's fixest and plm.

>>> m = fp.feols("I ~ CF | firm + year", fp.datasets.investment(), vcov="twoway")
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from fepanel import datasets, errors, vcov
    from fepanel._data.describe import pdim, xtsum
    from fepanel._data.reshape import make_balanced, to_long
    from fepanel._diagnostics import (
        arch_test,
        bptest,
        diagnose,
        glejser_test,
        gqtest,
        groupwise_test,
        pbgtest,
        pbltest,
        pbnftest,
        pbsytest,
        pcdtest,
        pdwtest,
        pFtest,
        phtest,
        plmtest,
        pooltest,
        pwartest,
        pwfdtest,
        pwtest,
        szroeter_test,
        white_test,
    )
    from fepanel._diagnostics.spatial import moran_test, slmtest
    from fepanel._diagnostics.wildboot import wildboot
    from fepanel._estimators.demean import demean
    from fepanel._estimators.feols import feols
    from fepanel._estimators.glm import feglm, fenegbin, fepois
    from fepanel._estimators.gls import adl, common_shock, fgls, ife, multipliers, pggls
    from fepanel._estimators.panel import fama_macbeth, mtest, pcce, pgmm, plm, pmg, pvcm, sargan
    from fepanel._estimators.spatial import spml
    from fepanel._report import coefplot, etable, iplot
    from fepanel._results import HypothesisTest, Result, Results
    from fepanel.errors import FepanelError, FepanelWarning
    from fepanel.vcov._small_sample import ssc

__version__ = "0.1.0"

# Each name is imported on first use, so that a script pays only for what it calls.
_HOMES = {
    "errors": "FepanelError FepanelWarning",
    "_results": "HypothesisTest Result Results",
    "vcov._small_sample": "ssc",
    "_estimators.feols": "feols",
    "_estimators.demean": "demean",
    "_estimators.glm": "feglm fenegbin fepois",
    "_estimators.panel": "fama_macbeth mtest pcce pgmm plm pmg pvcm sargan",
    "_estimators.gls": "adl common_shock fgls ife multipliers pggls",
    "_estimators.spatial": "spml",
    "_diagnostics": (
        "arch_test bptest diagnose glejser_test gqtest groupwise_test pFtest pbgtest pbltest pbnftest pbsytest "
        "pcdtest pdwtest phtest plmtest pooltest pwartest pwfdtest pwtest szroeter_test white_test"
    ),
    "_diagnostics.spatial": "moran_test slmtest",
    "_diagnostics.wildboot": "wildboot",
    "_data.describe": "pdim xtsum",
    "_data.reshape": "make_balanced to_long",
    "_report": "coefplot etable iplot",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = ("datasets", "errors", "vcov")

# Written out, because editors and type checkers read it without running it.
__all__ = [
    "FepanelError",
    "FepanelWarning",
    "HypothesisTest",
    "Result",
    "Results",
    "adl",
    "arch_test",
    "bptest",
    "coefplot",
    "common_shock",
    "datasets",
    "demean",
    "diagnose",
    "errors",
    "etable",
    "fama_macbeth",
    "feglm",
    "fenegbin",
    "feols",
    "fepois",
    "fgls",
    "glejser_test",
    "gqtest",
    "groupwise_test",
    "ife",
    "iplot",
    "make_balanced",
    "moran_test",
    "mtest",
    "multipliers",
    "pFtest",
    "pbgtest",
    "pbltest",
    "pbnftest",
    "pbsytest",
    "pcce",
    "pcdtest",
    "pdim",
    "pdwtest",
    "pggls",
    "pgmm",
    "phtest",
    "plm",
    "plmtest",
    "pmg",
    "pooltest",
    "pvcm",
    "pwartest",
    "pwfdtest",
    "pwtest",
    "sargan",
    "slmtest",
    "spml",
    "ssc",
    "szroeter_test",
    "to_long",
    "vcov",
    "white_test",
    "wildboot",
    "xtsum",
]


def __getattr__(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
