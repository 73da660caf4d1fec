"""Describe the public interface. `python -m tests.interface FILE` records that of a release."""

import inspect
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import fepanel as fp

MADE_BY_FEPANEL = ("Diagnosis", "GroupResult", "ModelInfo", "PanelResult", "Result", "Summary", "Table", "vcov.Fit")
MANUAL = Path(__file__).parents[1] / "docs"


def is_stable(owner, member):
    """Leave out what docs/standard-errors.md says may change. Its table lists the stable members of a `Fit`."""
    if owner == "vcov.Fit":
        table = (MANUAL / "standard-errors.md").read_text("utf-8").partition("| member of `fit` |")[2]
        return any(re.search(rf"`{member}\b", row) for row in re.findall(r"^\|([^|]*)\|", table, re.MULTILINE))
    if owner == "vcov.Estimate":
        return member in ("matrix", "df", "label", "clusters", "notes")
    return member != "groupings"


def reloaded(model):
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "fit.json"))
        return fp.load(Path(folder, "fit.json"))


def returned_objects():
    """One of each kind of object that a public call hands over, by the call that makes it."""
    df, index = fp.datasets.investment(firms=40, years=12), ("firm", "year")
    df["start"] = (df["firm"].rank(method="dense") % 3).map({0: df.year.min() + 4, 1: df.year.min() + 7, 2: 9999})
    long, ring = fp.datasets.grunfeld(), np.roll(np.eye(11), 1, axis=1)
    m = fp.feols("I ~ CF | firm", df, index=index)
    random = fp.plm("I ~ CF", df, index, model="random")
    lagged = fp.adl("invest ~ value | firm", long, index, max_lag=1)
    iv, logs = fp.feols("I ~ 1 | firm | CF ~ Q", df), "log(invest) ~ log(value)"
    study = fp.did("I ~ 1", df, index, cohort="start", method="cs")
    df["high"] = (df["I"] > df.groupby("firm")["I"].transform("median")) * 1
    return {
        "feols": m,
        "feols iv": iv,
        "feols sunab": fp.feols("I ~ sunab(start, year) | firm + year", df),
        "feols sw": fp.feols("I ~ sw(CF, Q)", df),
        "fepois": fp.fepois("invest ~ log(value) | firm", long),
        "feglm": fp.feglm("invest ~ value", long),
        "fenegbin": fp.fenegbin("round(invest) ~ log(value) | year", long),
        "plm": random,
        "plm iv": fp.plm("I ~ CF | Q", df, index),
        "pmg": fp.pmg("I ~ CF", df, index),
        "pgmm": fp.pgmm("I ~ l(I) | l(I, 2:3)", df, index),
        "fgls": fp.fgls("invest ~ value", long, index, ar="common"),
        "pggls": fp.pggls("I ~ CF", df, index),
        "common_shock": fp.common_shock("log(invest) ~ log(value) | firm", long, index),
        "ife": fp.ife("invest ~ value | firm", long, index, factors=1),
        "spml": fp.spml("invest ~ value | firm", long, index, W=(ring + ring.T) / 2),
        "did": fp.did("I ~ 1", df, index, cohort="start", method="sunab"),
        "twfe_weights": fp.twfe_weights("I ~ 1", df, index, cohort="start"),
        "adl": lagged,
        "multipliers": fp.multipliers(lagged, "value"),
        "ercomp": random.ercomp(),
        "info": m.info,
        "etable": fp.etable(m),
        "diagnose": fp.diagnose(m),
        "wildboot": fp.wildboot(m, "CF", reps=9),
        "pdim": fp.pdim(df, index),
        "feols liml": fp.feols("I ~ 1 | firm | CF ~ Q + Q^2", df, iv_method="liml"),
        "feols gmm": fp.feols("I ~ 1 | firm | CF ~ Q + Q^2", df, iv_method="gmm", vcov="hetero"),
        "bias_corrected": fp.feglm("high ~ CF | firm", df, family="logit").bias_corrected(),
        "aggregate": fp.feols("I ~ i(start)", df).aggregate({"later": "start"}),
        "margins": m.margins(),
        "pldv": fp.pldv("log(invest) ~ log(value)", long, index, lower=-5),
        "pardl": fp.pardl(logs, long, index),
        "hpj": fp.hpj("I ~ l(I) | firm", df, index),
        "arma": fp.arma(f"{logs} | firm", long, index, order=(1, 0)),
        "did cs": study,
        "bacon": fp.bacon("I ~ 1", df, index, cohort="start"),
        "load": reloaded(m),
        "anderson_rubin": iv.anderson_rubin(),
        "ritest": fp.ritest(m, "CF", reps=39),
        "romano_wolf": fp.romano_wolf([m, m.update("Q ~ .")], "CF", reps=9),
        "purtest": fp.purtest("log(invest)", long, index, test="ips", exo="intercept", lags=1),
        "cipstest": fp.cipstest("log(invest)", long, index, lags=1),
        "pcointtest": fp.pcointtest(logs, long, index),
        "pgrangertest": fp.pgrangertest(logs, long, index),
    }


def parameters(function):
    """List each parameter's name, kind and default. A catch-all for keywords only ever refused them."""
    found = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in found
        if p.kind is not p.VAR_KEYWORD and not p.name.startswith("_")
    ]


def members(thing):
    """Describe the members that fepanel defines, and not those of pandas or of the language."""
    kind = thing if inspect.isclass(thing) else type(thing)
    own = [base for base in kind.__mro__ if base.__module__.startswith("fepanel")]
    names = {name for base in own for name in [*vars(base), *inspect.get_annotations(base)]}
    found = {name: inspect.getattr_static(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: parameters(member) if inspect.isfunction(member) else None for name, member in found.items()}


def interface():
    """Map each public name to its parameters, or to None if it is not called."""
    named = {name: getattr(fp, name) for name in fp.__all__}
    for module in ("vcov", "errors", "datasets"):
        named |= {f"{module}.{name}": getattr(named[module], name) for name in named[module].__all__}
    found = {}
    for name, thing in named.items():
        is_built = inspect.isclass(thing) and not issubclass(thing, Exception) and name not in MADE_BY_FEPANEL
        found[name] = parameters(thing) if inspect.isfunction(thing) or is_built else None
        if inspect.isclass(thing):
            found |= {f"{name}.{member}": value for member, value in members(thing).items() if is_stable(name, member)}
    found["vcov.Estimate"] = [p for p in found["vcov.Estimate"] if is_stable("vcov.Estimate", p[0])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FepanelWarning)
        for name, thing in returned_objects().items():
            found |= {f"<{name}>.{member}": value for member, value in members(thing).items()}
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
