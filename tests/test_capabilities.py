"""Each method serves exactly the models that declare what it needs, as the manual's table says."""

import numpy as np
import pytest

import fepanel as fp
from fepanel._results import core_of
from tests.every_estimator.models import MODELS, STUDIES
from tools import capabilities

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")
EVERY = capabilities.COVARIANCES | capabilities.METHODS


def test_the_table_is_fresh():
    assert capabilities.refreshed() == capabilities.PAGE.read_text("utf-8"), "Run python -m tools.capabilities."


def test_every_estimator_has_a_row():
    shown = {(MODELS | STUDIES)[model].func.__name__ for model in capabilities.ROWS.values()}
    assert shown | {"feglm"} == {call.func.__name__ for call in (MODELS | STUDIES).values()}


@pytest.mark.parametrize("model", capabilities.ROWS.values())
@pytest.mark.parametrize("name", EVERY)
def test_each_answer_and_each_refusal(name, model):
    m, capability = capabilities.example(model), EVERY[name]
    if capability.is_declared(core_of(m)):
        got = capability.call(m)
        assert np.isfinite(got.se() if hasattr(got, "se") else getattr(got, "pvalue", got)).all(axis=None)
    else:
        with pytest.raises(fp.FepanelError):
            capability.call(m)
