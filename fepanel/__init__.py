"""Panel-data econometrics through formulas, with the numbers of R's fixest and plm.

>>> m = fp.feols("I ~ CF | firm + year", fp.datasets.investment(), vcov="twoway")
"""

import importlib as _importlib
import typing as _typing

from fepanel._version import __version__ as __version__

if _typing.TYPE_CHECKING:
    from fepanel import datasets, errors, vcov
    from fepanel._data.describe import pdim, xtsum
    from fepanel._data.reshape import make_balanced, to_long
    from fepanel._design.ptransform import ptransform
    from fepanel._diagnostics.anderson_rubin import anderson_rubin
    from fepanel._diagnostics.components import pbltest, pbsytest
    from fepanel._diagnostics.dependence import pcdtest
    from fepanel._diagnostics.diagnosis.report import Diagnosis
    from fepanel._diagnostics.diagnosis.run import diagnose
    from fepanel._diagnostics.durbin_watson import pbnftest, pdwtest
    from fepanel._diagnostics.effects import pFtest, plmtest, pooltest, pwtest
    from fepanel._diagnostics.exogeneity import aneweytest
    from fepanel._diagnostics.hausman import phtest
    from fepanel._diagnostics.nonstationary.cips import cipstest
    from fepanel._diagnostics.nonstationary.cointegration import pcointtest
    from fepanel._diagnostics.nonstationary.granger import pgrangertest
    from fepanel._diagnostics.nonstationary.hanck import phansitest
    from fepanel._diagnostics.nonstationary.slopes import slope_test
    from fepanel._diagnostics.nonstationary.unit_roots import purtest
    from fepanel._diagnostics.resampling.ritest import ritest
    from fepanel._diagnostics.romano_wolf import romano_wolf
    from fepanel._diagnostics.serial import pbgtest, pwartest, pwfdtest
    from fepanel._diagnostics.spatial.lagrange import slmtest
    from fepanel._diagnostics.spatial.moran import moran_test
    from fepanel._diagnostics.variance import (
        arch_test,
        bptest,
        glejser_test,
        gqtest,
        groupwise_test,
        szroeter_test,
        white_test,
    )
    from fepanel._diagnostics.wildboot import wildboot
    from fepanel._estimators.censored.pldv import pldv
    from fepanel._estimators.did.bacon import bacon
    from fepanel._estimators.did.did import did
    from fepanel._estimators.did.panelview import panelview
    from fepanel._estimators.did.twfe_weights import twfe_weights
    from fepanel._estimators.dynamics.adl import adl
    from fepanel._estimators.dynamics.arma import arma
    from fepanel._estimators.dynamics.hpj import hpj
    from fepanel._estimators.dynamics.multipliers import multipliers
    from fepanel._estimators.dynamics.pardl import pardl
    from fepanel._estimators.factors.ife import ife
    from fepanel._estimators.glm.calls import feglm, fenegbin, fepois
    from fepanel._estimators.gls.common_shock import common_shock
    from fepanel._estimators.gls.fgls import fgls
    from fepanel._estimators.gls.pggls import pggls
    from fepanel._estimators.gmm.pgmm import pgmm
    from fepanel._estimators.gmm.result import diff_hansen, mtest, sargan
    from fepanel._estimators.grouped.fama_macbeth import fama_macbeth
    from fepanel._estimators.grouped.mean_groups import pcce, pmg
    from fepanel._estimators.grouped.pvcm import pvcm
    from fepanel._estimators.ols.demean import demean
    from fepanel._estimators.ols.feols import feols
    from fepanel._estimators.spatial.spml import spml
    from fepanel._estimators.static.plm import plm
    from fepanel._estimators.static.result import PanelResult
    from fepanel._fitting.groups import GroupResult
    from fepanel._report.describe.cortable import cortable
    from fepanel._report.describe.dtable import dtable
    from fepanel._report.etable import etable
    from fepanel._report.plots import coefplot, iplot
    from fepanel._report.stack import stack_tables
    from fepanel._report.table import Table
    from fepanel._results.fitted import Fitted
    from fepanel._results.hypothesis import HypothesisTest
    from fepanel._results.info import ModelInfo
    from fepanel._results.loading import load
    from fepanel._results.multiple import Results
    from fepanel._results.result import Result
    from fepanel._results.summary import Summary
    from fepanel.errors import FepanelError, FepanelWarning
    from fepanel.vcov._small_sample import ssc

# Each name is imported on first use, so that a script pays only for what it calls.
_HOMES = {
    "_data.describe": "pdim xtsum",
    "_data.reshape": "make_balanced to_long",
    "_diagnostics.anderson_rubin": "anderson_rubin",
    "_design.ptransform": "ptransform",
    "_diagnostics.components": "pbltest pbsytest",
    "_diagnostics.dependence": "pcdtest",
    "_diagnostics.diagnosis.report": "Diagnosis",
    "_diagnostics.diagnosis.run": "diagnose",
    "_diagnostics.durbin_watson": "pbnftest pdwtest",
    "_diagnostics.effects": "pFtest plmtest pooltest pwtest",
    "_diagnostics.exogeneity": "aneweytest",
    "_diagnostics.hausman": "phtest",
    "_diagnostics.resampling.ritest": "ritest",
    "_diagnostics.romano_wolf": "romano_wolf",
    "_diagnostics.nonstationary.cips": "cipstest",
    "_diagnostics.nonstationary.cointegration": "pcointtest",
    "_diagnostics.nonstationary.granger": "pgrangertest",
    "_diagnostics.nonstationary.hanck": "phansitest",
    "_diagnostics.nonstationary.slopes": "slope_test",
    "_diagnostics.nonstationary.unit_roots": "purtest",
    "_diagnostics.serial": "pbgtest pwartest pwfdtest",
    "_diagnostics.spatial.lagrange": "slmtest",
    "_diagnostics.spatial.moran": "moran_test",
    "_diagnostics.variance": "arch_test bptest glejser_test gqtest groupwise_test szroeter_test white_test",
    "_diagnostics.wildboot": "wildboot",
    "_estimators.did.bacon": "bacon",
    "_estimators.did.did": "did",
    "_estimators.did.panelview": "panelview",
    "_estimators.did.twfe_weights": "twfe_weights",
    "_estimators.censored.pldv": "pldv",
    "_estimators.dynamics.adl": "adl",
    "_estimators.dynamics.arma": "arma",
    "_estimators.dynamics.hpj": "hpj",
    "_estimators.dynamics.pardl": "pardl",
    "_estimators.dynamics.multipliers": "multipliers",
    "_estimators.factors.ife": "ife",
    "_estimators.glm.calls": "feglm fenegbin fepois",
    "_estimators.gls.common_shock": "common_shock",
    "_estimators.gls.fgls": "fgls",
    "_estimators.gls.pggls": "pggls",
    "_estimators.gmm.pgmm": "pgmm",
    "_estimators.gmm.result": "diff_hansen mtest sargan",
    "_estimators.grouped.fama_macbeth": "fama_macbeth",
    "_fitting.groups": "GroupResult",
    "_estimators.grouped.mean_groups": "pcce pmg",
    "_estimators.grouped.pvcm": "pvcm",
    "_estimators.ols.demean": "demean",
    "_estimators.ols.feols": "feols",
    "_estimators.spatial.spml": "spml",
    "_estimators.static.plm": "plm",
    "_estimators.static.result": "PanelResult",
    "_report.describe.cortable": "cortable",
    "_report.describe.dtable": "dtable",
    "_report.etable": "etable",
    "_report.plots": "coefplot iplot",
    "_report.stack": "stack_tables",
    "_report.table": "Table",
    "_results.fitted": "Fitted",
    "_results.hypothesis": "HypothesisTest",
    "_results.info": "ModelInfo",
    "_results.loading": "load",
    "_results.multiple": "Results",
    "_results.result": "Result",
    "_results.summary": "Summary",
    "errors": "FepanelError FepanelWarning",
    "vcov._small_sample": "ssc",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
_MODULES = ("datasets", "errors", "vcov")

# Written out, because editors and type checkers read it without running it.
__all__ = [
    "Diagnosis",
    "FepanelError",
    "FepanelWarning",
    "Fitted",
    "GroupResult",
    "HypothesisTest",
    "ModelInfo",
    "PanelResult",
    "Result",
    "Results",
    "Summary",
    "Table",
    "adl",
    "anderson_rubin",
    "aneweytest",
    "arch_test",
    "arma",
    "bacon",
    "bptest",
    "cipstest",
    "coefplot",
    "common_shock",
    "cortable",
    "datasets",
    "demean",
    "diagnose",
    "did",
    "diff_hansen",
    "dtable",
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
    "hpj",
    "ife",
    "iplot",
    "load",
    "make_balanced",
    "moran_test",
    "mtest",
    "multipliers",
    "pFtest",
    "panelview",
    "pardl",
    "pbgtest",
    "pbltest",
    "pbnftest",
    "pbsytest",
    "pcce",
    "pcdtest",
    "pcointtest",
    "pdim",
    "pdwtest",
    "pggls",
    "pgmm",
    "pgrangertest",
    "phansitest",
    "phtest",
    "pldv",
    "plm",
    "plmtest",
    "pmg",
    "pooltest",
    "ptransform",
    "purtest",
    "pvcm",
    "pwartest",
    "pwfdtest",
    "pwtest",
    "ritest",
    "romano_wolf",
    "sargan",
    "slmtest",
    "slope_test",
    "spml",
    "ssc",
    "stack_tables",
    "szroeter_test",
    "to_long",
    "twfe_weights",
    "vcov",
    "white_test",
    "wildboot",
    "xtsum",
]


def _load(name: str) -> _typing.Any:
    if name in _MODULES:
        return _importlib.import_module(f"{__name__}.{name}")
    if name not in _HOME_OF:
        if name.startswith("_"):  # The import system and other tools are probing.
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from fepanel._advice import unknown_function

        raise unknown_function(name, __all__)
    globals()[name] = getattr(_importlib.import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


if not _typing.TYPE_CHECKING:  # A checker that saw it would accept any name.
    __getattr__ = _load
