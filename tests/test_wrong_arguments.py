"""Every public function, method and constructor answers a wrong keyword or a wrong type with one of our errors."""

import inspect
from contextlib import suppress
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from tests.interface import members, returned_objects

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

WRONG = [object(), None, 7, 2.5, "?", [None, 1], {"a": 1}, np.ones((2, 2)), pd.Series([1, 2])]
INDEX, RING = ("firm", "year"), np.roll(np.eye(11), 1, axis=1) + np.roll(np.eye(11), -1, axis=1)
# The constructors that users call. Those of the other classes take the package's own parts.
BUILT = ["Results", *(f"vcov.{name}" for name in fp.vcov.__all__ if name not in ("Covariance", "Estimate", "Fit"))]
FUNCTIONS = [name for name in fp.__all__ if inspect.isfunction(getattr(fp, name))]
FUNCTIONS += ["datasets.grunfeld", "datasets.investment"]


def named(path):
    home, _, name = path.rpartition(".")
    return getattr(getattr(fp, home) if home else fp, name)


@cache
def objects():
    return returned_objects()


@cache
def good():
    """A good value for each required argument, and those that differ by function."""
    df = fp.datasets.grunfeld().query("year < 1943")
    m = fp.plm("invest ~ value", df, INDEX)
    usual = {"formula": "invest ~ value", "data": df, "index": INDEX, "m": m, "W": RING / 2, "order_by": "value"}
    usual |= {"fe": m, "re": fp.plm("invest ~ value", df, INDEX, model="random"), "hypothesis": "value", "reps": 9}
    usual |= {"fixef": "firm", "lat": "a", "lon": "b", "cutoff_km": 9, "name": "wald", "path": "t.md", "models": [m]}
    usual |= {"wide": df.pivot(index="year", columns="firm", values="value"), "columns": ["value"], "max_lag": 1}
    starts = (df["firm"].rank(method="dense") % 3).map({0: 1938, 1: 1940, 2: 0})
    staggered = {"formula": "invest ~ 1", "data": df.assign(start=starts), "cohort": "start", "method": "cs"}
    return usual, {
        **dict.fromkeys(("did", "bacon", "twfe_weights", "panelview"), staggered),
        "pgmm": {"formula": "invest ~ l(invest) | l(invest, 2)"},
        "iplot": {"models": [fp.feols("invest ~ i(year)", df)]},
        "common_shock": {"formula": "log(invest) ~ log(value) | firm"},
        "purtest": {"x": "invest", "test": "ips"},
        "cipstest": {"x": "invest", "lags": 0},
        "phansitest": {"x": [0.1, 0.5]},
        "pgrangertest": {"test": "Zbar"},
        "hpj": {"formula": "invest ~ l(invest) | firm"},
        "ife": {"factors": 0},
        "diff_hansen": {"m": objects()["pgmm"], "instruments": "value"},
        "ptransform": {"terms": "l(value) + Between(value)"},
        "pldv": {"lower": 30},
        "mtest": {"m": objects()["pgmm"]},
        "sargan": {"m": objects()["pgmm"]},
        "multipliers": {"m": objects()["adl"]},
        "wald": {"hypothesis": None},
    }


def escapes(function):
    """Call with each wrong value in each argument, and list the errors that are not ours."""
    usual, special = good()
    parameters = inspect.signature(function).parameters
    given = {key: value for key, value in (usual | special.get(function.__name__, {})).items() if key in parameters}
    found = []
    for key in [*parameters, "no_such_keyword"]:
        for value in WRONG if key in parameters else [1]:
            keywords, spread = given | {key: value}, []
            for name in [name for name, p in parameters.items() if p.kind is p.VAR_POSITIONAL]:
                spread = [keywords.pop(name)] if name in keywords else []
            try:
                with suppress(fp.FepanelError):
                    function(*spread, **keywords)
            except Exception as error:
                found.append(f"{function.__name__}({key}={value!r:.20}): {error!r:.90}")
            plt.close("all")
    return found


@pytest.mark.parametrize("name", FUNCTIONS + BUILT)
def test_functions_and_constructors(name):
    assert not escapes(named(name))


def test_methods(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seen, found = set(), []
    for thing in objects().values():
        for name, parameters in members(thing).items():
            if parameters is not None and (method := getattr(thing, name)).__func__ not in seen:
                seen.add(method.__func__)
                found += escapes(method)
    assert len(seen) > 30 and not found


@pytest.mark.parametrize(
    "name", [*(name for name in fp.__all__ if name[0].isupper()), *(f"vcov.{name}" for name in fp.vcov.__all__)]
)
def test_every_class_refuses_a_wrong_keyword(name):
    kind = named(name)
    if inspect.isclass(kind) and not issubclass(kind, Exception) and not inspect.isabstract(kind):
        with pytest.raises(fp.errors.OptionError, match="does not take nonsense="):
            kind(nonsense=1)


def test_several_models_are_chosen_by_position():
    with pytest.raises(fp.errors.OptionError, match="position"):
        objects()["feols sw"]["I ~ CF"]
