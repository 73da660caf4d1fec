"""The shared step on partitions can be iterated, with an outcome and weights that each partition computes."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import fepanel as fp
from fepanel._absorb import Stopping
from fepanel._fitting.options import Options
from fepanel._fitting.partitioned import Partitions
from fepanel._formula import parse
from fepanel._partitions.regression import Builder, regress
from fepanel.vcov import IID
from tests.support import random_panel

FORMULA = "n ~ x1 + x2 | firm + year"


def poisson_step(predictor, rows):
    y = rows.take(rows.evaluator.numbers(rows.model.formula.outcome))
    eta = np.log(y) if predictor is None else predictor(rows)
    return eta + y / np.exp(eta) - 1, np.exp(eta)


def test_iterated_it_is_poisson_regression(tmp_path):
    df = random_panel().assign(n=lambda d: 1 + np.random.default_rng(0).poisson(np.exp(d.y / 4)))
    for part in range(3):
        df.iloc[part::3].to_parquet(tmp_path / f"{part}.parquet")
    scanner, model, sample, design = Partitions(tmp_path, Options.of("test", {})).scan(parse(FORMULA), IID())
    builder, predictor = Builder.of(model, sample, design, design.x.without_intercept()), None
    for _ in range(8):
        within = regress(scanner, replace(builder, working=partial(poisson_step, predictor)), sample, Stopping())
        slopes = np.linalg.lstsq(within.factor[:, 1:], within.factor[:, 0])[0]
        predictor = within.predictor(slopes)
    assert_allclose(slopes, fp.fepois(FORMULA, df).coef(), rtol=1e-7)
