"""Standard errors that rest on one unit, and instruments that rounding hides."""

from functools import partial

import pytest

import fepanel as fp
from fepanel.errors import InferenceWarning
from tests.support import random_panel

DF = random_panel(firms=80, years=6, keep=1.0)
pgmm = partial(fp.pgmm, index=("firm", "year"), effect="individual")
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("options", [{}, {"model": "twosteps"}, {"transformation": "ld"}, {"transformation": "fod"}])
def test_a_coefficient_that_rests_on_one_unit_is_named(options):
    text = "y ~ l(y) + x1 + law | l(y, 2:3)"
    with pytest.warns(InferenceWarning, match=r"far too small for 1 coefficient \(law\)"):
        m = pgmm(text, DF.assign(law=(DF.firm == 3) * (DF.year > 2002) * 1.0), **options)
    assert "rests on one cluster" in str(m)
    assert "rests on" not in str(pgmm(text, DF.assign(law=(DF.firm < 40) * (DF.year > 2002) * 1.0), **options))


def test_uncorrected_errors_need_no_such_warning():
    m = pgmm("y ~ l(y) + I(x1 * (firm == 3)) | l(y, 2:3)", DF, vcov="iid")
    with pytest.warns(InferenceWarning, match="far too small"):
        m.with_vcov("cluster")


@pytest.mark.parametrize(("transformation", "shifted"), [("d", ["y"]), ("ld", ["x1", "x2"])])
def test_instruments_that_a_huge_mean_hides_are_reported(transformation, shifted):
    df = DF.assign(**{name: DF[name] + 1e8 for name in shifted})
    with pytest.warns(InferenceWarning, match="told apart"):
        assert "left out" in str(pgmm("y ~ l(y) + x1 + x2 | l(y, 2:99)", df, transformation=transformation))


@pytest.mark.parametrize("transformation", ["d", "ld", "fod"])
def test_instruments_that_are_truly_redundant_are_not(transformation):
    text, df = "y ~ l(y) + x1 | l(y, 2:3) + l(x1, 0:2)", DF.assign(x1=DF.x1 + 100)
    plain, doubled = (pgmm(text + more, df, transformation=transformation) for more in ("", " + l(I(x1 / 3), 0:2)"))
    assert doubled.fitstat("n_instruments") == plain.fitstat("n_instruments")
