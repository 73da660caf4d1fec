import numpy as np
import pytest

import fepanel as fp
from tests.report.common import AWKWARD, NASTY
from tests.support import random_panel


@pytest.fixture(scope="session")
def models():
    """Pooled, firm and two-way effects, clustered by firm."""
    return fp.feols("y ~ x1 + x2 | csw0(firm, year)", random_panel(), cluster="firm")


@pytest.fixture(scope="session")
def awkward():
    """Twelve columns, with symbols in every place that takes text."""
    df = random_panel()
    df[AWKWARD], df["[odd]"], df["*"] = df.z, np.sin(df.z), np.cos(df.x2)
    df["id_#"] = df.firm
    models = fp.feols(f"c(y, w) ~ `[odd]` + `*` + x1 + csw(`{AWKWARD}`, x2) | csw0(`id_#`, year)", df, cluster="id_#")
    return fp.etable(
        {AWKWARD: models},
        labels={"x2": NASTY},
        headers={AWKWARD: 5, "[B]": 7},
        extralines={AWKWARD: [AWKWARD, *[None] * 11], "Test": [m.wald("x1 = 1") for m in models]},
        signif_code={"**": 0.01, "†": 0.05},
        caption=AWKWARD,
        label="tab:odd_1",
        notes=[AWKWARD, NASTY],
    )
