"""Standard errors recorded from R's sandwich and plm on `random_panel(7)`."""

import numpy as np
import pytest

import fepanel as fp
from tests.support import random_panel

RECORDED = {
    "vcovHC(weighted lm, 'HC3')": ("y ~ x1 + x2 | year", {"vcov": "HC3", "weights": "w"}, [0.09680936821, 0.153042906]),
    "vcovPC(pairwise=FALSE)": ("y ~ x1 + x2", {"vcov": fp.vcov.PCSE(False)}, [0.07242340209, 0.1371684109]),
    "vcovPC(pairwise=TRUE)": ("y ~ x1 + x2", {"vcov": "PCSE"}, [0.07683574918, 0.1343208973]),
    "vcovHC(within)": ("y ~ x1 + x2 | firm", {"vcov": "cluster", "ssc": "plm"}, [0.06659711138, 0.1400694379]),
    "vcovHC(within, type='sss')": (
        "y ~ x1 + x2 | firm",
        {"vcov": "cluster", "ssc": fp.ssc(k_fixef="none")},
        [0.06789149944, 0.1427918414],
    ),
    "vcovDC(within)": ("y ~ x1 + x2 | firm", {"vcov": "twoway", "ssc": "plm"}, [0.1005366869, 0.07411215301]),
    "vcovNW(within)": ("y ~ x1 + x2 | firm", {"vcov": "NW", "ssc": "plm"}, [0.07492640684, 0.1375509179]),
    "vcovSCC(within)": ("y ~ x1 + x2 | firm", {"vcov": "DK", "ssc": "plm"}, [0.09498898277, 0.06131598157]),
}


@pytest.mark.parametrize("source", RECORDED)
def test_linear_models(source):
    formula, options, want = RECORDED[source]
    m = fp.feols(formula, random_panel(7), index=("firm", "year"), **options)
    np.testing.assert_allclose(m.se()[["x1", "x2"]], want, 1e-8)


def test_hc3_of_a_probit():
    m = fp.feglm("b ~ x1 + x2 | year", random_panel(7).eval("b = y > 0"), family="probit", vcov="HC3")
    np.testing.assert_allclose(m.se(), [0.1613195925, 0.1337786032], 1e-6)
