"""What every public call has in common: types that editors know, our own errors, and each warning once."""

import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import fepanel as fp

SCRIPT = """
import fepanel as fp

df, index = fp.datasets.investment(), ("firm", "year")
m = fp.feols("I ~ CF | firm", df, vcov="cluster")
one: fp.Result = m
several: fp.Results = fp.feols("I ~ sw(CF, Q)", df)
fp.feols("I ~ sw(CF, Q)", df)[0].coef()
[model.first_stage["CF"].se() for model in fp.feols("c(I, Q) ~ 1 | CF ~ K", df)]
m.aggregate("att").with_vcov("hetero").tidy()
fp.fepois("I ~ CF", df).predict(df, type="link")
theta: float = fp.fenegbin("I ~ CF", df).theta
random: fp.PanelResult = fp.plm("I ~ CF", df, index, model="random")
random.ercomp().sigma2, random.first_stage
fp.pmg("I ~ CF", df, index).by_group
table: fp.Table = fp.etable(m, several)
report: fp.Diagnosis = fp.diagnose(m)
m.coeff()  # wrong
fp.fepois("I ~ CF", df).coeff()  # wrong
fp.plm("I ~ CF", df, index, model="radom")  # wrong
fp.feols("I ~ CF", df, clustr="firm")  # wrong
fp.feolz  # wrong
"""


def test_a_type_checker_finds_the_mistakes_in_a_script_and_nothing_else(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    printed = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parent.parent).stdout
    wrong = {number for number, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}
    assert {int(number) for number in re.findall(r"script\.py:(\d+): error", printed)} == wrong, printed


def test_arguments_that_do_not_fit_raise_our_error(panel):
    m = fp.feols("y ~ x1", panel)
    with pytest.raises(fp.errors.OptionError, match="Did you mean 'cluster'"):
        fp.feols("y ~ x1", panel, clustr="firm")
    for call in (lambda: fp.feols("y ~ x1"), lambda: m.coef(1), lambda: fp.etable(m).to_latex(tabulr=True)):
        with pytest.raises(fp.errors.OptionError, match="It takes"):
            call()


def test_a_caveat_is_warned_of_once_at_the_users_line(panel):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        models = fp.feols("I(2 * x1) ~ x1 + sw0(x2)", panel)
    assert [(warning.category, warning.filename) for warning in caught] == [(fp.errors.InferenceWarning, __file__)]
    assert all("perfectly" in model.info.notes[0] for model in models)


def test_diagnose_in_threads_gives_one_report_and_leaves_warnings_on(panel):
    m = fp.feols("y ~ x1 | firm", panel, index=("firm", "year"))
    interval = sys.getswitchinterval()
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(4) as pool:
        warnings.simplefilter("always")
        sys.setswitchinterval(1e-4)
        try:
            reports = set(map(str, pool.map(fp.diagnose, [m] * 8)))
        finally:
            sys.setswitchinterval(interval)
        assert reports == {str(fp.diagnose(m))}
        caught.clear()
        fp.feols("y ~ x1 + I(2 * x1)", panel)
    assert [warning.category for warning in caught] == [fp.errors.CollinearityWarning]
