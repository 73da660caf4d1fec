"""Panel estimators on ragged panels with next to no noise, where a right estimate is the planted one."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import fepanel as fp
from tests.planted.ragged_panels import (
    ENDS,
    FLAWS,
    INDEX,
    close,
    is_balanced,
    lagged,
    planted,
    recursive,
    reproduces,
    with_lags,
)

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

TINY, SLOPES, STATIC = 1e-5, {"x": 1.5, "z": -0.7}, "y ~ x + z"


@pytest.fixture
def draw(request):
    return request.node.name


def signal(x, z):
    return SLOPES["x"] * x + SLOPES["z"] * z


def finds(m, df, truth=SLOPES, used=None):
    """The estimates are the truth, and every row is either used or counted."""
    close(m.coef()[list(truth)], list(truth.values()))
    assert (m.nobs if used is None else used) + sum(m.dropped.values()) == len(df)


def refuses(call, words="balanced"):
    with pytest.raises(fp.FepanelError, match=words):
        call()


@pytest.mark.parametrize("effect", ["individual", "time", "twoways"])
@planted
def test_within(draw, effect):
    x, z, a, f = draw.rectangle()
    a, f, noise = a * (effect != "time"), f * (effect != "individual"), draw.pick(0, TINY) * draw.normal()
    df = draw.frame(y=signal(x, z) + a + f + noise, x=x, z=z, effects=a + f, q=x + draw.normal(), mean=signal(x, z))
    formula = draw.pick(STATIC, "y ~ x + z | q + z")
    options = draw.pick({}, {"weights": "w"}, {"restrict": "x + z = 0.8"} if formula == STATIC else {})
    m = fp.plm(formula, df, INDEX, effect=effect, **options)
    finds(m, df)
    reproduces(m.fitted(), df.y, df.y.count())
    seen = df.dropna()
    close(m.predict(seen.assign(x=seen.x + 1)), seen.y + SLOPES["x"])
    close(sum(seen[name].map(values).astype(float) for name, values in m.fixef().items()), seen.effects)
    close(m.margins("x").coef(), SLOPES["x"])
    if formula == STATIC and not options:
        close(fp.plm(formula, df, INDEX, effect=effect, intercept=True).coef()["Intercept"], seen.effects.mean())


@pytest.mark.parametrize(
    "estimate",
    [
        pytest.param(partial(fp.plm, "y ~ l(x) + z"), id="within"),
        pytest.param(partial(fp.plm, "y ~ l(x) + z", model="fd"), id="fd"),
        pytest.param(partial(fp.pmg, "y ~ l(x) + z"), id="pmg"),
        pytest.param(partial(fp.hpj, "y ~ l(x) + z | id"), id="hpj"),
        pytest.param(partial(fp.fgls, "y ~ l(x) + z | id", ar="common", keep_first=False), id="fgls"),
        pytest.param(partial(fp.pgmm, "y ~ l(x) + z | l(x, 1:2)", collapse=True), id="pgmm"),
    ],
)
@planted
def test_a_subset_keeps_its_lags_and_far_origins_do_no_harm(draw, estimate):
    x, z, a, _ = draw.rectangle(periods=(20, 26))
    is_early = draw.period < 5
    y = signal(lagged(x), z) + 100 * a + TINY * draw.normal() + 5 * (draw.period < 4) * draw.normal()
    df = draw.frame(y=y, x=x + 1e4, z=z - 100 * a, early=is_early)
    m = estimate(df, INDEX, subset="not early")
    finds(m, df, {"l(x, 1)": SLOPES["x"], "z": SLOPES["z"]})
    assert m.dropped["subset"] == df.early.sum()


@pytest.mark.parametrize("effect", ["individual", "time"])
@planted
def test_between_and_pooling(draw, effect):
    x, z, _, _ = draw.rectangle()
    df, truth = draw.frame(y=2 + signal(x, z), x=x, z=z), SLOPES | {"Intercept": 2}
    weights = draw.pick(None, "w")
    finds(fp.plm(STATIC, df, INDEX, model="pooling", effect=effect, weights=weights), df, truth)
    m = fp.plm(STATIC, df, INDEX, model="between", effect=effect, weights=weights)
    finds(m, df, truth, used=df.y.count())
    assert m.nobs == df.dropna()["id" if effect == "individual" else "time"].nunique()


@planted
def test_first_differences(draw):
    x, z, a, _ = draw.rectangle()
    df = draw.frame(y=signal(x, z) + a + 0.3 * draw.period, x=x, z=z, q=x + draw.normal())
    m = fp.plm(draw.pick(STATIC, "y ~ x + z | q + z"), df, INDEX, model="fd", weights=draw.pick(None, "w"))
    finds(m, df, SLOPES | {"Intercept": 0.3})
    assert m.nobs == with_lags(df, 1)


@pytest.mark.parametrize("method", ["swar", "amemiya", "walhus", "nerlove", "wooldridge", "stata", "stata_sa", "ml"])
@planted
def test_random_effects(draw, method):
    x, z, a, f = draw.rectangle()
    effect = draw.pick("individual", *(("time", "twoways") if method in ("swar", "amemiya", "walhus") else ()))
    # Components from pooled residuals are not exact, so under those methods the effects are tiny too.
    scale = TINY if method in ("walhus", "wooldridge") else 1e-2
    effects = scale * (a * (effect != "time") + f * (effect != "individual"))
    df = draw.frame(y=2 + signal(x, z) + effects + TINY * draw.normal(), x=x, z=z, effects=effects)
    m = fp.plm(STATIC, df, INDEX, model="random", effect=effect, random_method=method)
    finds(m, df)
    if effect == "individual":
        seen = df.dropna()
        close(m.coef()["Intercept"] + seen.id.map(m.ranef()), 2 + seen.effects)


@planted
def test_nested_random_effects(draw):
    x, z, a, _ = draw.rectangle()
    region = draw.unit % 5
    df = draw.frame(y=signal(x, z) + (a + np.sin(region)) / 100 + TINY * draw.normal(), x=x, z=z, region=region)
    finds(
        fp.plm(
            STATIC,
            df,
            INDEX,
            model="random",
            effect="nested",
            random_method=draw.pick("swar", "amemiya"),
            group="region",
        ),
        df,
    )


@planted
def test_random_effects_with_instruments(draw):
    x, z, a, _ = draw.rectangle()
    df = draw.frame(y=signal(x, z) + TINY * (a + draw.normal()), x=x, z=z, q=x + draw.normal())
    method = draw.pick("bvk", "baltagi", "am", "bms")
    call = partial(fp.plm, "y ~ x + z | q + z", df, INDEX, model="random", inst_method=method)
    if method in ("am", "bms") and not is_balanced(df):
        refuses(call)
    else:
        finds(call(), df)


@planted
def test_correlated_effects_find_what_the_unit_means_and_a_constant_add(draw):
    x, z, _, _ = draw.rectangle()
    df = draw.frame(y=signal(x, z) + TINY * (draw.normal() + draw.by_unit()), x=x, z=z, sex=draw.by_unit())
    df["y"] += 0.4 * df.sex
    finds(fp.plm("y ~ x + z + sex | z + sex", df, INDEX, model="ht"), df, SLOPES | {"sex": 0.4})
    df["y"] += 0.9 * df.x.where(df.y.notna()).groupby(df.id).transform("mean")
    m = fp.plm("y ~ x + z + sex", df, INDEX, model="cre")
    finds(m, df, SLOPES | {"sex": 0.4})
    close(m.coef().iloc[-2:], [0.9, 0])


@pytest.mark.parametrize("model", ["within", "random"])
@planted
def test_ar1_errors(draw, model):
    x, z, a, _ = draw.rectangle()
    effects = a * (1 if model == "within" else TINY)  # The random model's components are from pooled residuals.
    df = draw.frame(y=signal(x, z) + effects + TINY * recursive(draw.normal(), 0.5), x=x, z=z)
    m = fp.plm(STATIC, df, INDEX, model=model, ar="common")
    has_gap = with_lags(df, 1) < df.y.count() - df.dropna().unit.nunique()
    is_told = "leaves a part of the unit effect" in " ".join(m.info.notes)
    assert is_told == (has_gap and model == "within")
    finds(m, df, {} if is_told else SLOPES)
    if model == "random":
        assert "pushes rho" in " ".join(
            fp.plm(STATIC, df.sample(frac=0.7, random_state=0), INDEX, model=model, ar="common").info.notes
        )


@planted
def test_tobit(draw):
    x, z, a, _ = draw.rectangle()
    latent = 1 + signal(x, z) + 0.01 * (a / 3 + draw.normal())
    upper = draw.pick(None, 4.0)
    df = draw.frame(y=np.clip(latent, 0, upper), x=x, z=z, latent=latent)
    m = fp.pldv(STATIC, df, INDEX, upper=upper)
    assert (abs(m.coef() - [1, *SLOPES.values()]) < 6 * m.se()).all()
    assert m.se().max() < 0.01
    assert m.nobs + sum(m.dropped.values()) == len(df)
    close(m.predict(df), df.latent, atol=0.08)
    close(m.predict(df, type="censored"), df.latent.clip(0, upper), atol=0.08)


@pytest.mark.parametrize("transformation", ["d", "fod", "ld"])
@pytest.mark.parametrize("effect", ["individual", "twoways"])
@planted
def test_gmm(draw, transformation, effect):
    x, z, a, f = draw.rectangle((60, 80), (8, 11))
    # The level equations hold the unit effects, so a system is exact only without them.
    effects = a * (transformation != "ld") + f * (effect == "twoways")
    df = draw.frame(y=recursive(signal(x, z) + effects + TINY * draw.normal(), 0.5), x=x, z=z)
    options = {"model": draw.pick("onestep", "twosteps"), "collapse": draw.pick(True, False)}
    if "one long unit" in draw.flaws and effect == "twoways":  # Its own periods have no variance to weigh by.
        options["model"] = "onestep"
    m = fp.pgmm("y ~ l(y) + x + z | l(y, 2:3)", df, INDEX, effect=effect, transformation=transformation, **options)
    finds(m, df, SLOPES | {"l(y, 1)": 0.5})
    close(m.resid().dropna(), 0, atol=100 * TINY)
    close(fp.multipliers(m, "x").long_run, SLOPES["x"] / 0.5)
    if transformation == "d":
        assert m.nobs == with_lags(df, 1, 2)


@pytest.mark.parametrize("effects", ["id", "id + time"])
@planted
def test_half_panel_jackknife(draw, effects):
    x, z, a, f = draw.rectangle()
    df = draw.frame(y=recursive(signal(x, z) + a + f * ("time" in effects) + TINY * draw.normal(), 0.5), x=x, z=z)
    finds(fp.hpj(f"y ~ l(y) + x + z | {effects}", df, INDEX), df, SLOPES | {"l(y, 1)": 0.5})


@pytest.mark.parametrize("estimator", ["pmg", "trend", "pvcm", "swamy", "periods", "fama_macbeth", "absorbing"])
@planted
def test_each_group_has_its_own_slope(draw, estimator):
    x, z, a, f = draw.rectangle()
    by = "id" if estimator in ("pmg", "trend", "pvcm", "swamy") else "time"
    slope, level = (draw.by_unit(), a) if by == "id" else (draw.by_period(), f)
    level = level + {"trend": 0.2 * draw.period, "absorbing": f * (draw.unit % 2)}.get(estimator, 0)
    tables = {"x": x, "z": z, "slope": slope, "half": draw.unit % 2}
    df = draw.frame(y=slope * x + (1 + slope**2) * z + level + TINY * draw.normal(), **tables)
    m = {
        "pmg": partial(fp.pmg, STATIC),
        "trend": partial(fp.pmg, STATIC, trend=True),
        "pvcm": partial(fp.pvcm, STATIC),
        "swamy": partial(fp.pvcm, "y ~ x + z", model="random"),
        "periods": partial(fp.pvcm, STATIC, effect="time"),
        "fama_macbeth": partial(fp.fama_macbeth, STATIC, lag=2),
        "absorbing": partial(fp.fama_macbeth, "y ~ x + z | half"),
    }[estimator](df, INDEX, weights=draw.pick(None, "w"))
    key, used = "unit" if by == "id" else "period", df[m.resid().notna()]
    want = used.groupby(key).slope.first()
    assert set(want.index) >= set(df.dropna()[key].value_counts().loc[lambda rows: rows > 5].index)
    close(m.by_group["x"], want)
    finds(m, df, {"x": want.mean()} | ({"trend": 0.2} if estimator == "trend" else {}))
    if estimator in ("pmg", "pvcm", "periods"):
        close(m.predict(used), used.y)


@pytest.mark.parametrize("model", ["mg", "p", "cmg", "dmg"])
@planted
def test_common_effects_are_removed_or_the_imbalance_is_told(draw, model):
    x, z, a, f = draw.rectangle(flaws=draw.pick(FLAWS, ["a period that nobody has"]))
    df = draw.frame(y=signal(x, z) + a + f + TINY * draw.normal(), x=x, z=z)
    m = (fp.pcce if model in ("mg", "p") else fp.pmg)(STATIC, df, INDEX, model=model)
    used = df[m.resid().notna()]
    if is_balanced(used):
        finds(m, df)
    else:
        finds(m, df, {})
        said = " ".join(m.info.notes)
        is_near = all(abs(m.coef()[name] - b) <= 0.501 * m.se()[name] + 1e-4 for name, b in SLOPES.items())
        assert ("unbalanced" in said and is_near) or "x would be 1.5," in said or "z would be -0.7," in said


@pytest.mark.parametrize("model", ["within", "pooling", "fd"])
@planted
def test_general_fgls(draw, model):
    x, z, a, _ = draw.rectangle((150, 200), (6, 8), [flaw for flaw in FLAWS if flaw != "one long unit"])
    df = draw.frame(y=signal(x, z) + a * (model != "pooling") + TINY * draw.normal(), x=x, z=z)
    finds(fp.pggls(STATIC, df, INDEX, model=model), df)


@pytest.mark.parametrize("panels", ["iid", "hetero", "correlated"])
@planted
def test_fgls(draw, panels):
    flaws = [flaw for flaw in FLAWS if flaw not in ("a unit seen once", "a short unit") or panels == "iid"]
    x, z, a, _ = draw.rectangle((4, 7), (20, 30), draw.pick(flaws, []))
    df = draw.frame(y=signal(x, z) + a + TINY * recursive(draw.normal(), 0.4), x=x, z=z, a=a)
    options = {"ar": draw.pick(None, "common", *["panel"] * (panels != "iid")), "keep_first": True}
    options["keep_first"] = options["ar"] is None or draw.pick(True, False)
    call = partial(fp.fgls, "y ~ x + z | id", df, INDEX, panels=panels, **options)
    if panels == "correlated" and not is_balanced(df):
        return refuses(call)
    finds(m := call(), df)
    close(m.fixef()["id"], df.groupby("id").a.first()[m.fixef()["id"].index])


@planted
def test_common_shock(draw):
    x, z, a, f = draw.rectangle((5, 9), flaws=draw.pick(FLAWS, [], []))
    df = draw.frame(y=signal(x, z) + a + 1e-6 * (f + draw.normal()), x=x, z=z)
    call = partial(fp.common_shock, "y ~ x + z | id", df, INDEX)
    if not is_balanced(df, gaps=False):
        return refuses(call, "balanced|gap")
    finds(m := call(), df)
    close(m.predict(df), df.y)


@planted
def test_distributed_lags_and_their_multipliers(draw):
    x, z, a, _ = draw.rectangle()
    df = draw.frame(y=recursive(signal(x, z) + 0.4 * lagged(x) + a + TINY * draw.normal(), 0.5, -0.2), x=x, z=z)
    m = fp.adl("y ~ x + z | id", df, INDEX, max_lag=2)
    finds(m, df, {"l(y, 1)": 0.5, "l(y, 2)": -0.2, "l(x, 1)": 0.4} | SLOPES)
    path = fp.multipliers(m, "x", horizon=5)
    close(path["multiplier"], recursive([1.5, 0.4, 0, 0, 0, 0], 0.5, -0.2))
    close(path.long_run, 1.9 / 0.7)
    close(fp.multipliers(m, horizon=5)["cumulative"], recursive(np.ones(6), 0.5, -0.2))
    reproduces(m.predict(df).where(df.y.notna() & m.resid().notna()), df.y, m.nobs)


@planted
def test_arma_errors(draw):
    x, z, a, _ = draw.rectangle((8, 12))
    df = draw.frame(y=signal(x, z) + a + 1e-6 * recursive(draw.normal(), 0.4), x=x, z=z)
    m = fp.arma("y ~ x + z | id", df, INDEX, draw.pick((1, 0), (0, 1)))
    finds(m, df)
    reproduces(m.fitted(), df.y, m.nobs)


@planted
def test_an_autocorrelation_is_measured_by_the_clock(draw):
    x, z, _, _ = draw.rectangle((30, 40), (40, 50))
    df = draw.frame(y=signal(x, z) + 1e-3 * recursive(draw.normal() * np.where(draw.period, 1, 1.25), -0.6), x=x, z=z)
    df = df[draw.rng.random(len(df)) > 0.25]  # Closing up so many gaps would give about -0.4.
    close(fp.arma(STATIC, df, INDEX, (1, 0)).arma, -0.6, atol=0.12)
    close(fp.fgls(STATIC, df, INDEX, ar="common").rho, -0.6, atol=0.17)  # A mean of short series' estimates.


@pytest.mark.parametrize(("model", "noise"), [("pmg", TINY), ("pmg", 1e-8), ("mg", TINY), ("dfe", TINY)])
@planted
def test_error_correction(draw, model, noise):
    x, z, a, _ = draw.rectangle((8, 12), (24, 30))
    x, z = x.cumsum(axis=1), z.cumsum(axis=1)
    speeds = np.full(len(x), 0.3) if model == "dfe" else draw.rng.uniform(0.2, 0.6, len(x))
    shocks = speeds[:, None] * signal(x, z) + 0.25 * (x - lagged(x)) + a + noise * draw.normal()
    y = np.array([recursive(own, 1 - speed) for own, speed in zip(shocks, speeds, strict=True)])
    df = draw.frame(y=y, x=x, z=z, speed=speeds[draw.unit])
    m = fp.pardl(STATIC, df, INDEX, model, draw.pick((1, 1), (2, 1), (1, 2, 0)))
    finds(m, df, SLOPES | {"d(x, 1)": 0.25} | ({"ec": -0.3} if model == "dfe" else {}))
    if model != "dfe":
        close(m.by_group["ec"], -df.groupby("id").speed.first()[m.by_group.index])


@planted
def test_interactive_effects(draw):
    x, z, a, f = draw.rectangle((12, 16), flaws=draw.pick(FLAWS, ["a period that nobody has"], []))
    common = a * f / 9 + draw.by_unit() * draw.by_period()
    df = draw.frame(y=signal(x + common, z) + common + a + TINY * draw.normal(), x=x + common, z=z)
    call = partial(fp.ife, "y ~ x + z | id", df, INDEX, factors=2)
    if not is_balanced(df):
        return refuses(call)
    finds(m := call(), df)
    reproduces(m.fitted(), df.y, m.nobs)


@pytest.mark.parametrize("spatial", ["lag", "error"])
@planted
def test_spatial_models(draw, spatial):
    x, z, a, f = draw.rectangle((20, 26), (9, 12), draw.pick(ENDS, ["a period that nobody has"], []))
    links = draw.rng.random((len(x), len(x))) ** 4 * (1 - np.eye(len(x)))
    w = links / links.sum(axis=1, keepdims=True)
    spread, shocks = np.linalg.inv(np.eye(len(x)) - 0.4 * w), 1e-6 * draw.normal()
    y = spread @ (signal(x, z) + a + f + shocks) if spatial == "lag" else signal(x, z) + a + f + spread @ shocks
    df = draw.frame(y=y, x=x, z=z)
    names = df.groupby("unit").id.first().to_numpy()
    weights = pd.DataFrame(w, names, names).sample(frac=1, random_state=draw.rng)
    weights = weights[weights.index]
    call = partial(
        fp.spml, "y ~ x + z | id + time", df, INDEX, W=weights, spatial=spatial, lee_yu=draw.pick(False, True)
    )
    if not is_balanced(df):
        return refuses(call)
    finds(m := call(), df, SLOPES | ({"spatial_lag": 0.4} if spatial == "lag" else {}))
    if spatial == "lag":
        close(m.impacts().loc["x"].iloc[[0, 2], 0], [1.5 * spread.diagonal().mean(), 1.5 / 0.6])
