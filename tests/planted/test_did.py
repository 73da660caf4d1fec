"""Every method of `did`, `sunab` and `bacon` returns a planted truth on a ragged panel, or says what it cannot do."""

import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fepanel as fp
from tests.planted.staggered import (
    DRAWS,
    FIRST_SEED,
    INDEX,
    NEVER,
    draw,
    effect,
    generator,
    period_that_nobody_has,
    pick,
)

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

EXACT = {"rtol": 1e-7, "atol": 1e-7}
CS = {"control": ("never", "not_yet"), "est_method": ("dr", "reg", "ipw"), "base_period": ("universal", "varying")}
OPTIONS = {"twfe": {}, "sunab": {}, "imputation": {}, "did2s": {}, "cs": CS, "lp": {"control": ("never", "not_yet")}}
SHARED = {"weights": (None, "w"), "cluster": (None, "state"), "window": (None, None, (-3, 2), (0, None))}
LENGTHS = {"two years apart": "2 units of time", "dates two years apart": "2 years"}
# A refusal must be about what the panel lacks.
REFUSALS = (
    "known start|identified|No effect is|No horizon|can be estimated|no control|reference period|No row of|"
    "predict any|no two-way estimate"
)


def check_draws(name, check):
    """Run a check until 3 * DRAWS fits were judged. A refusal that names its cause passes, but does not count."""
    done = 0
    for seed in range(FIRST_SEED, FIRST_SEED + 9 * DRAWS + 10):
        try:
            check(generator(name, seed))
        except Exception as failure:
            if isinstance(failure, fp.FepanelError) and re.search(REFUSALS, str(failure)):
                continue
            failure.add_note(f"FEPANEL_SEED={seed}")
            raise
        if (done := done + 1) == 3 * DRAWS:
            return
    raise AssertionError(f"Only {done} draws were not refused.")


def with_caveats(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fp.FepanelWarning)
        return call(), " ".join(str(found.message) for found in caught)


def true_period(panel, text):
    """Read a cohort or a period from a coefficient's name."""
    if panel.clock == "weeks":
        return (pd.Timestamp(text) - pd.Timestamp("2020-01-06")).days // 7
    return (int(text[:4]) - 2000) // (2 if "two" in panel.clock else 1)


def cells_of(panel, m):
    found = [(re.fullmatch(r"time::(-?\d+):cohort::(.+)", name), b) for name, b in m.aggregate("none").coef().items()]
    cells = pd.DataFrame([(true_period(panel, x[2]), int(x[1]), b) for x, b in found if x], columns=["g", "e", "b"])
    assert_allclose(cells.b, effect(cells.g, cells.e), **EXACT)
    return cells


def usable_rows(panel, timing):
    """Apply the manual's rules for the sample."""
    df = panel.data
    if timing == "treat":
        first = df.t.where(df.on == 1).groupby(df.unit).transform("min")
        last_off = df.t.where(df.on == 0).groupby(df.unit).transform("max")
        df = df.assign(g=first.fillna(NEVER))[df.on.notna() & ~(first - last_off > 1)]
    df = df.dropna(subset="y")
    df = df[(df.t < df.g).groupby(df.unit).transform("any")]
    last = df.g.where(df.g <= panel.data.t.max(), NEVER).max()
    return df if last == NEVER else df[df.t < last].assign(g=lambda d: d.g.replace(last, NEVER))


def fit_did(method, rng):
    # Two-way effects, and averages by precision, are exact only if the cohorts have one path.
    panel = draw(rng, by_cohort=method not in ("twfe", "lp"))
    options = {name: pick(rng, values) for name, values in (OPTIONS[method] | SHARED).items()}
    timing, df, formula = pick(rng, ("cohort", "treat")), panel.data, "y ~ 1"
    if rng.random() < 0.4:
        if method == "cs":  # A trend that depends on z, which only a regression removes exactly.
            formula, df = "y ~ z", df.assign(y=df.y + df.z * df.t * (options["est_method"] != "ipw") * 1.0)
        elif method == "lp":
            formula, df = "y ~ z", df.assign(y=df.y + df.z * df.t)
        else:
            formula, df = "y ~ x", df.assign(y=df.y + 2 * df.x)
    options |= panel.keywords | {timing: "start" if timing == "cohort" else "on"}
    m, said = with_caveats(lambda: fp.did(formula, df, INDEX, method=method, **options))
    assert m.nobs + sum(m.dropped.values()) == len(df)
    rows = usable_rows(panel, timing)
    assert m.nobs + m.dropped.get("no prediction", 0) == len(rows)
    assert m.info.period_length == LENGTHS.get(panel.clock)
    first, last = options["window"] or (None, None)
    rows = rows.assign(e=rows.t - rows.g, w=rows.w if options["weights"] else 1.0)
    inside = rows[(rows.g < NEVER) & (rows.e >= (-99 if first is None else first)) & (rows.e <= (last or 99))]
    return panel, m, said, inside, options


def check_pretrends(m):
    """With no noise there is no test: rounding error must not reject."""
    leads = m.tidy().filter(like="::-", axis=0)
    assert_allclose(leads.estimate, 0, **EXACT)
    if "perfectly, so" not in " ".join(m.info.notes) or leads.std_error.isna().all():
        assert not (leads.p_value < 0.1).any()
        with suppress(fp.errors.EstimationError):
            assert m.pretrends().pvalue > 0.1


def check_averages(panel, m, cells, sizes, kinds):
    """Every average is of the cells that are shown, by their sizes."""
    cells = cells.join(sizes.rename("n"), on=["g", "e"]).assign(t=lambda d: d.g + d.e, all=0)
    for by, key in {"period": "e", "att": "all", "cohort": "g", "calendar": "t"}.items():
        own = cells if by == "period" else cells[cells.e >= 0]
        if by in kinds and len(own):
            want = (own.b * own.n).groupby(own[key]).sum() / own.n.groupby(own[key]).sum()
            got = m.aggregate(by).coef().drop(["x"], errors="ignore")
            levels = [name.partition("::")[2] for name in got.index]
            read = {"period": int, "att": lambda _: 0}.get(by, lambda text: true_period(panel, text))
            assert list(map(read, levels)) == list(want.index)
            assert_allclose(got, want, **EXACT)


@pytest.mark.parametrize("method", ["sunab", "imputation", "did2s", "cs"])
def test_methods_with_cells(method):
    def check(rng):
        panel, m, said, rows, options = fit_did(method, rng)
        check_pretrends(m)
        if not (m.coef().index.str.match(r"time::\d")).any():
            assert said
            return
        cells, treated = cells_of(panel, m), rows[rows.e >= 0]
        if not set(zip(treated.g, treated.e, strict=True)) <= set(zip(cells.g, cells.e, strict=True)):
            assert re.search("[Ll]eft out|cannot predict", said) or "Singletons" in str(m)
        everything = usable_rows(panel, "treat" if "treat" in options else "cohort")
        if method == "cs":  # A unit counts where it is seen in the base period too.
            rows = rows[(rows.e < 0) | rows.unit.isin(everything.unit[everything.t == everything.g - 1])]
        if method == "imputation":  # Its leads are not cells.
            leads = [(0, int(name[6:]), 0.0) for name in m.coef().filter(like="::-").index]
            cells = pd.concat([cells, pd.DataFrame(leads, columns=cells.columns)]) if leads else cells
        sizes = rows.groupby(["g", "e"]).w.sum().reindex(pd.MultiIndex.from_frame(cells[["g", "e"]]), fill_value=1.0)
        if "no prediction" not in m.dropped and "Singletons" not in str(m):
            check_averages(panel, m, cells, sizes, ("period", "att", "cohort", "calendar"))

    check_draws(method, check)


@pytest.mark.parametrize("method", ["twfe", "lp"])
def test_methods_that_pool_the_cohorts(method):
    def check(rng):
        _, m, said, rows, _ = fit_did(method, rng)
        check_pretrends(m)
        e = np.array([int(name[6:]) for name in m.coef().index])
        assert_allclose(m.coef(), effect(0, e, by_cohort=False), **EXACT)
        if not set(rows.e) - {-1} <= set(e):
            assert re.search("[Ll]eft out", said) or "Singletons" in str(m)
        if method == "lp" and 0 in e:
            att = m.aggregate("att")
            last = int(re.search(r"from 0 to (\d+)", " ".join(att.info.notes))[1])
            assert_allclose(att.coef(), effect(0, np.arange(last + 1), by_cohort=False).mean(), **EXACT)

    check_draws(method, check)


def test_the_static_two_way_estimate_is_its_weights_times_the_effects():
    def check(rng):
        panel = draw(rng)
        df, options = panel.data, {"weights": pick(rng, (None, "w"))} | panel.keywords
        options |= pick(rng, ({"cohort": "start"}, {"treat": "on"}))
        found = fp.twfe_weights("y ~ 1", df, INDEX, **options)
        assert_allclose(found.estimate, (found.weights * df.tau).sum(), **EXACT)
        constant = df.assign(y=df.y - df.tau + 2.5 * (df.t >= df.g))
        assert_allclose(fp.did("y ~ 1", constant, INDEX, method="twfe", **options).aggregate().coef(), 2.5, **EXACT)

    check_draws("static", check)


@pytest.mark.parametrize("function", ["feols", "fepois"])
def test_sunab(function):
    def check(rng):
        panel, weights = draw(rng), pick(rng, (None, "w"))
        df, scale = panel.data, 1 if function == "feols" else 50
        y = df.y + 2 * df.x
        data = df.assign(y=y if function == "feols" else np.exp(y / scale))
        effects = pick(rng, ("| unit + time", "| unit + time", "+ factor(time) | unit"))
        options = {"index": INDEX, "weights": weights} | panel.keywords
        m, said = with_caveats(lambda: getattr(fp, function)(f"y ~ x + sunab(start, time) {effects}", data, **options))
        assert m.nobs + sum(m.dropped.values()) == len(df)
        assert m.info.period_length == LENGTHS.get(panel.clock)
        if "counts as never treated" in said:  # A cohort before the first period, as in fixest.
            return
        shown = m.aggregate("none").coef().filter(like=":cohort::")
        found = [re.fullmatch(r"time::(-?\d+):cohort::(.+)", name) for name in shown.index]
        cells = pd.DataFrame({"g": [true_period(panel, x[2]) for x in found], "e": [int(x[1]) for x in found]})
        assert_allclose(shown * scale, effect(cells.g, cells.e), rtol=1e-5, atol=1e-5)
        rows = df[m.fitted().notna() & (df.t >= df.g)].assign(e=lambda d: d.t - d.g)
        is_shown = pd.MultiIndex.from_frame(rows[["g", "e"]]).isin(pd.MultiIndex.from_frame(cells))
        assert is_shown.all() or "left out" in said
        if is_shown.any():
            want = np.average(rows.tau[is_shown], weights=rows.w[is_shown] if weights else None)
            assert_allclose(m.aggregate("att").coef()["ATT"] * scale, want, rtol=1e-5)

    check_draws(function, check)


def test_bacon():
    def check(rng):
        panel = draw(rng, flaws=(period_that_nobody_has,))
        df, options = panel.data, pick(rng, ({"cohort": "start"}, {"treat": "on"})) | panel.keywords
        parts, times = fp.bacon("y ~ 1", df, INDEX, **options), np.unique(df.t)
        # A cohort is named by the first period in which it is seen treated.
        paths = df.assign(first=df.t.where(df.on == 1).groupby(df.unit).transform("min").fillna(NEVER))
        paths = paths.pivot_table("tau", "t", "first")
        for part in parts.itertuples():
            own, other = (NEVER if pd.isna(x) else true_period(panel, str(x)) for x in (part.treated, part.control))
            gap = (paths[own] - paths[other])[times < other if other > own else times >= other]
            assert_allclose(part.estimate, gap[gap.index >= own].mean() - gap[gap.index < own].mean(), **EXACT)
        assert_allclose(parts.estimate @ parts.weight, fp.feols("y ~ on | unit + t", df).coef()["on"], **EXACT)
        with pytest.raises(fp.errors.DataError, match="balanced"):
            fp.bacon("y ~ 1", df.iloc[1:], INDEX, **options)

    check_draws("bacon", check)
