"""Write a frame as Parquet parts, and compare a fit on them with the fit in memory."""

import dataclasses
import warnings

import numpy as np
import pandas as pd

import fepanel as fp
from tests.support import random_panel

STATISTICS = ("r2", "ar2", "rmse", "ssr", "ll", "aic", "bic", "pr2")


def rich_panel(seed=0, firms=60, years=12):
    """Draw a shuffled panel with text identifiers, instruments and a third grouping."""
    df, rng = random_panel(seed, firms, years), np.random.default_rng(seed + 100)
    n = len(df)
    df = df.assign(name=df.firm.map("firm {:03}".format), city=rng.integers(0, 15, n), z2=rng.normal(size=n))
    df["e"] = df.z + 0.5 * df.z2 + 0.3 * df.y + rng.normal(size=n)
    return df.assign(e2=df.z2 - 0.2 * df.z + rng.normal(size=n), z3=rng.normal(size=n))


def write_parts(df, folder, parts=5, **options):
    """Write consecutive rows to several files, and give the pattern that matches them."""
    folder.mkdir(exist_ok=True)
    for number, rows in enumerate(np.array_split(np.arange(len(df)), parts)):
        df.iloc[rows].to_parquet(folder / f"part-{number:02}.parquet", **{"index": False} | options)
    return str(folder / "*.parquet")


def known_from_sums(notes):
    """Leave out the note that needs the rows' leverage, which partitions judge by a rule of their own."""
    return tuple(note for note in notes if "far too small" not in note)


def assert_same_fit(found, expected, tolerance=1e-8):
    assert (found.nobs, found.dropped, found.collinear) == (expected.nobs, expected.dropped, expected.collinear)
    infos = [dataclasses.replace(m.info, notes=known_from_sums(m.info.notes)) for m in (found, expected)]
    assert infos[0] == infos[1]
    pd.testing.assert_series_equal(found.coef(), expected.coef(), rtol=tolerance, atol=0)
    pd.testing.assert_series_equal(found.se(), expected.se(), rtol=tolerance, atol=0)
    scale = np.outer(expected.se(), expected.se())
    np.testing.assert_allclose(found.vcov() / scale, expected.vcov() / scale, atol=tolerance)
    for name in STATISTICS + ("wr2", "war2") * bool(expected.info.effects):
        np.testing.assert_allclose(found.fitstat(name), expected.fitstat(name), tolerance, 1e-12, err_msg=name)


def fit_both(formula, data, df, **options):
    """Fit partitions and the frame in memory, check that numbers and warnings agree, and give both."""
    fits, said = [], []
    for source in (data, df):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits.append(fp.feols(formula, source, **options))
        said.append([str(w.message) for w in caught if issubclass(w.category, fp.FepanelWarning | RuntimeWarning)])
    assert known_from_sums(said[0]) == known_from_sums(said[1])
    assert_same_fit(*fits)
    return fits
