"""A fit of each kind, for the files in `saved/`. Those files stand for users' own, so never rewrite one.

`python -m tests.results.saved_kinds` adds the missing ones, each with the values that the fitted model gave.
"""

import json
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fepanel as fp
from fepanel._results.saved_values import VERSION
from tests.every_estimator.models import INDEX, MODELS, STUDIES, fit, shared_panel

FOLDER = Path(__file__).parent / "saved"
STATISTICS = ("r2", "wr2", "pr2", "rmse", "ll", "n_units", "sigma_u", "sargan.p", "ar2_test.stat", "wald.p")


def short():
    return shared_panel().query("1992 < year < 1999")


def partitioned():
    with tempfile.TemporaryDirectory() as folder:
        short().to_parquet(f"{folder}/part.parquet")
        return fp.feols("y ~ x2 | firm | x1 ~ z", f"{folder}/part.parquet", vcov="cluster", lean=True)


def levels():
    df = short()
    day = pd.to_datetime(df.year.astype(str))
    df = df.assign(day=day, quarter=pd.PeriodIndex(day, freq="Q"), name=np.where(df.x2 > 0, "1", "NaN"))
    return fp.feols("y ~ sw(i(day), i(quarter), i(name)) | firm", df)


def many_cells(method):
    """Few clusters, and enough cells for the file to keep a root of their covariance."""
    unit, year = np.divmod(np.arange(16 * 16), 16)
    df = pd.DataFrame({"unit": unit, "year": 2 * year, "start": np.array([2, 4, 6, 8, 10, 12, 14, 99])[unit % 8]})
    df["y"] = np.random.default_rng(0).normal(size=len(df))
    return fp.did("y ~ 1", df, ("unit", "year"), cohort="start", method=method).aggregate("none")


_SHORT = ("feols-sunab", "pgmm", "fama_macbeth", "plm-random-twoways", *STUDIES)
KINDS = {name: partial(fit, name, short() if name in _SHORT else None) for name in MODELS | STUDIES} | {
    "partitioned": partitioned,
    "levels": levels,
    "cells-cs": partial(many_cells, "cs"),
    "cells-sunab": partial(many_cells, "sunab"),
    "lean": lambda: fit("fepois", lean=True),
    "cr2": lambda: fit("feols", vcov="CR2 ~ state"),
    "cosines": lambda: fit("feols", vcov="DKC(6)"),
    "estimate": lambda: fit("feols", cluster="state").estimate({"ratio": "x1 / x2"}),
    "margins": lambda: fit("logit").margins(),
    "decompose": lambda: fit("feols").decompose("x1"),
    "bias_corrected": lambda: fit("logit").bias_corrected(),
    "averaged": lambda: fp.feols("y ~ i(w) + x1 | firm", short()).aggregate({"heavy": "w::"}),
    "several": lambda: fp.plm("y ~ csw(x1, x2)", short(), INDEX, split="~lat > 44"),
}


def values_of(m):
    """Give numbers that every release must find in a file, to the last bit."""
    if isinstance(m, fp.Results):
        return [values_of(model) for model in m]
    found = {"nobs": m.nobs, "terms": list(m.coef().index), "coef": list(m.coef()), "se": list(m.se())}
    found |= {"df": m.info.df, "levels": [[type(x).__name__, str(x)] for f in m.info.factors for x in f.levels]}
    for name in STATISTICS:
        with suppress(fp.FepanelError):
            found[name] = float(m.fitstat(name))
    if hasattr(m, "first_stage"):
        found["first_stage"] = [values_of(stage) for stage in m.first_stage.values()]
    with suppress(fp.FepanelError):
        found["att"] = list(m.aggregate("att").se())
    with suppress(fp.FepanelError, AttributeError):
        found["pretrends"] = m.pretrends().statistic
    with suppress(fp.FepanelError, AttributeError):
        found["ercomp"] = m.ercomp().sigma2
    with suppress(fp.FepanelError, AttributeError):
        found["by_group"] = list(m.by_group.iloc[0])
    return found


if __name__ == "__main__":
    folder = FOLDER / f"version-{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    for kind, make in KINDS.items():
        if not (folder / f"{kind}.json").exists():
            model = make()
            model.save(folder / f"{kind}.json")
            with open(folder / "values.txt", "a", encoding="utf-8") as values:
                print(kind, json.dumps(values_of(model)), file=values)
