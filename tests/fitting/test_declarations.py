"""What a model leaves unstated is not so, and what estimators share is described once."""

import inspect
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._fitting import assemble
from fepanel._fitting.estimator import estimator
from fepanel._fitting.options import Options
from fepanel._fitting.panel import open_panel, read_formula
from fepanel._fitting.transforms import in_levels
from fepanel._results import Result
from fepanel.errors import OptionError
from fepanel.vcov._traits import Traits
from tests.support import random_panel


@estimator()
def undeclared(formula, data, index=("firm", "year"), *, vcov="hetero"):
    """Least squares, under its usual label, that declares nothing."""
    options = Options.of("undeclared", locals())
    design, covariance = open_panel(read_formula("undeclared", formula), data, options)
    solution = in_levels(design).solve()
    inference = assemble.fit_of(design, solution, options.rules, Traits()), covariance
    info = assemble.describe(design, "OLS", ())
    return Result(assemble.core_from(design, info, solution.names, solution.coef, inference, resid=solution.resid))


@pytest.mark.parametrize("vcov", ["hetero", "~firm", "~firm + year", "DK(1)"])
def test_scores_alone_give_the_sandwiches(vcov):
    df = random_panel()
    want = fp.feols("y ~ x1", df, index=("firm", "year"), vcov=vcov)
    assert_allclose(undeclared("y ~ x1", df).with_vcov(vcov).vcov(), want.vcov())


@pytest.mark.parametrize(
    "call",
    [
        *(lambda m, name=name: m.with_vcov(name) for name in ("iid", "HC3", "CR2", "jackknife", "PCSE", "bootstrap")),
        lambda m: fp.wildboot(m, "x1", cluster="firm"),
        lambda m: fp.ritest(m, "x1"),
        lambda m: fp.multipliers(m, "x1"),
        lambda m: m.decompose("x1"),
        lambda m: m.margins(),
        fp.diagnose,
        fp.pbgtest,
    ],
)
def test_all_else_is_refused(call):
    with pytest.raises(OptionError):
        call(undeclared("y ~ x1 + x2", random_panel()))


@pytest.mark.parametrize("name", fp.__all__)
def test_a_list_of_arguments_is_complete(name):
    function = getattr(fp, name)
    listed = re.search(r"Args:\n(.*?)(\n\n|\Z)", inspect.getdoc(function) or "", re.DOTALL)
    if listed and inspect.isfunction(function):
        described = re.findall(r"(?m)^    \*{0,2}(\w+):", listed[1])
        assert np.isin(list(inspect.signature(function).parameters), described).all()
