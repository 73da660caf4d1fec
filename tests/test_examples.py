"""Every example in the README, the manual and the docstrings runs, and prints what stands under it."""

import doctest
import importlib
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import fepanel as fp
from tests.support import random_panel
from tools import outputs

PACKAGE = Path(fp.__file__).parent
MODULES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text("utf-8")
]

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.mark.parametrize("page", outputs.pages(), ids=lambda page: page.name)
def test_page(page):
    fresh = outputs.refreshed(page)
    assert page.read_text("utf-8") == fresh, f"Run: python -m tools.outputs {page.relative_to(outputs.ROOT)}"
    assert [link for link in re.findall(r"\]\((\S*img/drawn/\S*)\)", fresh) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", outputs.pages(), ids=lambda page: page.name)
def test_no_output_is_parted_from_its_example(page):
    """The script would never refresh such a block."""
    assert "```output" not in outputs.EXAMPLE.sub("", page.read_text("utf-8"))


def test_outputs_replace_stale_ones_and_keep_a_figures_description(tmp_path):
    first = "```python\nfrom matplotlib import pyplot\nx = 2\n```\n"
    second = "\nText.\n\n```python\nprint(x + 1)\npyplot.plot([1, 2])\n```\n"
    figure = "\n![A line](img/drawn/page.1.png)\n"
    page = tmp_path / "page.md"
    page.write_text(f"{first}\n```output\nold\n```\n{second}\n```output\n4\n```\n{figure}\nEnd.\n")
    assert outputs.write(page)
    assert page.read_text() == f"{first}{second}\n```output\n3\n```\n{figure}\nEnd.\n"
    assert (tmp_path / "img/drawn/page.1.png").exists()
    assert not outputs.write(page)


def test_outputs_refuse_digits_that_depend_on_the_machine(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# Title\n\n```python\nprint(1 / 3)\n```\n")
    with pytest.raises(ValueError, match=r"page.md, line 3.*Round"):
        outputs.refreshed(page)


def architecture_example(number):
    page, names = (outputs.ROOT / "docs/architecture.md").read_text("utf-8"), {"__name__": __name__}
    exec(re.findall(r"```py\n(.*?)```", page, re.DOTALL)[number], names)
    return names


def test_the_likelihood_model_that_the_architecture_shows(tmp_path):
    rng, df = np.random.default_rng(0), random_panel(firms=60)
    df["n"] = rng.poisson(np.exp(0.3 + 0.4 * df.x2 + 0.6 * rng.normal(size=60)[df.firm]))
    m = architecture_example(1)["random_poisson"]("n ~ x2", df, ("firm", "year"), vcov="~state")
    theta, (v, weights) = np.append(m.coef(), m.fitstat("sigma_u")), np.polynomial.hermite_e.hermegauss(150)

    def by_firm(p):
        logs = stats.poisson.logpmf(df.n.to_numpy()[:, None], np.exp(p[0] + p[1] * df[["x2"]].to_numpy() + p[2] * v))
        return np.log(np.exp(pd.DataFrame(logs).groupby(df.firm).sum()) @ weights / weights.sum()).to_numpy()

    def effect(p):
        return p[1] * np.exp(p[0] + p[1] * df.x2 + p[2] ** 2 / 2).mean()

    scores, bread = (
        approx_fprime(theta, by_firm, centered=True),
        np.linalg.inv(approx_hess(theta, lambda p: by_firm(p).sum())),
    )
    sums, gradient = scores.reshape(30, 2, 3).sum(axis=1) @ bread, approx_fprime(theta, effect, centered=True)
    want = sums.T @ sums * 30 / 29
    assert np.abs(scores.sum(axis=0)).max() < 1e-2
    assert m.fitstat("ll") == pytest.approx(by_firm(theta).sum())
    np.testing.assert_allclose(m.vcov(), want[:2, :2], rtol=1e-3)
    np.testing.assert_allclose(
        m.margins().tidy().iloc[0, :2], [effect(theta), (gradient @ want @ gradient) ** 0.5], 1e-3
    )
    assert m.predict(df).mean() * m.coef()["x2"] == pytest.approx(effect(theta))
    np.testing.assert_allclose([m.predict(), m.fitted(), df.n - m.resid()], [m.predict(df)] * 3)
    assert m.update(vcov="bootstrap(5)").info.vcov == "Bootstrap (5 draws)"
    m.save(tmp_path / "fit.json")
    assert str(fp.etable(fp.load(tmp_path / "fit.json"))) == str(fp.etable(m))
    assert "Random-effects Poisson" in str(m)
    with pytest.raises(fp.errors.ConvergenceError, match="may be infinite"):
        m.update(". ~ . + I((n == 0) * (z > 0))")
    for refused in ("HC3", "CR2", "PCSE", "jackknife"):
        with pytest.raises(fp.errors.OptionError):
            m.with_vcov(refused)


def test_the_estimator_that_the_architecture_shows():
    names, df = architecture_example(0), fp.datasets.grunfeld()
    got = names["period_within"]("invest ~ value", df, ("firm", "year"), vcov="~firm", subset="year > 1936")
    want = fp.feols("invest ~ value | year", df, vcov="~firm", subset="year > 1936")
    pd.testing.assert_frame_equal(got.tidy(), want.tidy())
    assert "Within periods" in str(got)
    assert fp.etable(got).to_frame().loc["value"].equals(fp.etable(want).to_frame().loc["value"])


@pytest.mark.parametrize("module", MODULES)
def test_docstrings(module):
    outcome = doctest.testmod(
        importlib.import_module(module), globs={"fp": fp, "np": np, "pd": pd, "__name__": "example"}
    )
    assert (outcome.failed, outcome.attempted > 0) == (0, True)
