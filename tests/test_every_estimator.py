"""Every estimator against every shared keyword, covariance, result member, table format and kind of frame.

Each cell is right or refuses with one of our errors. `REQUIRED` lists the cells that may not refuse.
"""

import pickle
import zipfile
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fepanel as fp

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

FIRMS, YEARS, INDEX = 24, 28, ("firm", "year")
RING = (np.roll(np.eye(FIRMS), 1, 0) + np.roll(np.eye(FIRMS), -1, 0)) / 2


@cache
def _panel():
    rng = np.random.default_rng(3)
    firm, period = np.divmod(np.arange(FIRMS * YEARS), YEARS)
    a, b, x2, z, noise = rng.normal(size=FIRMS)[firm], rng.normal(size=YEARS)[period], *rng.normal(size=(3, firm.size))
    x1 = z + 0.3 * a + rng.normal(size=firm.size)
    y = 0.5 * x1 - 0.4 * x2 + a + 0.5 * b + noise
    columns = {"firm": firm + 1, "year": 1990 + period, "x1": x1, "x2": x2, "z": z, "y": y, "state": firm // 2}
    outcomes = {"n": rng.poisson(np.exp(1 + y / 2)), "yes": (y + rng.logistic(size=y.size) > 0) * 1}
    places = {"lat": 40 + firm / 3, "lon": -90.0 + firm % 5, "cohort": np.array([1995, 1997, 3000])[firm % 3]}
    return pd.DataFrame(columns | outcomes | places | {"w": rng.integers(1, 4, firm.size), "cost": np.exp(y / 2)})


def spml(formula, data, **options):
    # W is positional in sorted-unit order, and a ring looks the same backwards.
    return fp.spml(formula, data, W=RING, **options)


MODELS = {
    "feols": partial(fp.feols, "y ~ x1 + x2 | firm + year"),
    "feols-pooled": partial(fp.feols, "y ~ x1 + x2"),
    "feols-iv": partial(fp.feols, "y ~ x2 | firm | x1 ~ z"),
    "feols-liml": partial(fp.feols, "y ~ x2 | firm | x1 ~ z + z^2", iv_method="liml"),
    "feols-sunab": partial(fp.feols, "y ~ x1 + x2 + sunab(cohort, year) | firm + year"),
    "fepois": partial(fp.fepois, "n ~ x1 + x2 | firm + year"),
    "logit": partial(fp.feglm, "yes ~ x1 + x2 | firm", family="logit"),
    "probit": partial(fp.feglm, "yes ~ x1 + x2", family="probit"),
    "gaussian": partial(fp.feglm, "y ~ x1 + x2 | firm", family="gaussian"),
    "gamma": partial(fp.feglm, "cost ~ x1 + x2 | firm", family="gamma", link="log"),
    "fenegbin": partial(fp.fenegbin, "n ~ x1 + x2 | firm"),
    **{f"plm-{m}": partial(fp.plm, "y ~ x1 + x2", model=m) for m in ("pooling", "within", "between", "fd", "random")},
    "plm-random-twoways": partial(fp.plm, "y ~ x1 + x2", model="random", effect="twoways"),
    "plm-iv": partial(fp.plm, "y ~ x1 + x2 | z + x2", model="random"),
    "plm-ht": partial(fp.plm, "y ~ x1 + x2 + lat | x2", model="ht"),
    "plm-cre": partial(fp.plm, "y ~ x1 + x2", model="cre", random_method="stata"),
    "plm-ml": partial(fp.plm, "y ~ x1 + x2", model="random", random_method="ml"),
    "plm-nested": partial(fp.plm, "y ~ x1 + x2", model="random", effect="nested", group="state"),
    **{f"plm-ar-{m}": partial(fp.plm, "y ~ x1 + x2", model=m, ar="common") for m in ("within", "random")},
    "plm-restated": partial(fp.plm, "y ~ x1 + x2 + z + lat:z", intercept=True, restrict="z = 2*z:lat"),
    "pldv": partial(fp.pldv, "y ~ x1 + x2", lower=-1),
    "fama_macbeth": partial(fp.fama_macbeth, "y ~ x1 + x2", lag=1),
    "pvcm": partial(fp.pvcm, "y ~ x1 + x2", model="within"),
    "swamy": partial(fp.pvcm, "y ~ x1 + x2", model="random"),
    "pmg": partial(fp.pmg, "y ~ x1 + x2", model="cmg"),
    "pcce": partial(fp.pcce, "y ~ x1 + x2", model="p"),
    "pgmm": partial(fp.pgmm, "y ~ x1 + x2 + l(y) | l(y, 2:4)", collapse=True, effect="individual"),
    "pgmm-fod": partial(
        fp.pgmm, "y ~ x1 + x2 + l(y) | l(y, 2:4)", collapse=True, transformation="fod", effect="individual"
    ),
    "pggls": partial(fp.pggls, "y ~ x1 + x2", effect="time"),
    "fgls": partial(fp.fgls, "y ~ x1 + x2 | firm", ar="common"),
    "parks": partial(fp.fgls, "y ~ x1 + x2", panels="correlated"),
    "common_shock": partial(fp.common_shock, "y ~ x1 + x2 | firm"),
    "adl": partial(fp.adl, "y ~ x1 + x2 | firm", max_lag=1),
    **{f"pardl-{m}": partial(fp.pardl, "y ~ x1 + x2", model=m) for m in ("pmg", "dfe")},
    "hpj": partial(fp.hpj, "y ~ x1 + x2 + l(y) | firm + year"),
    "arma": partial(fp.arma, "y ~ x1 + x2 | firm", order=(1, 0)),
    "ife": partial(fp.ife, "y ~ x1 + x2 | firm", factors=1),
    "spml-lag": partial(spml, "y ~ x1 + x2 | firm", spatial="lag"),
    "spml-error": partial(spml, "y ~ x1 + x2 | firm", spatial="error"),
}


# These show no control, so they take the checks that do not read a slope.
STUDIES = {
    f"did-{method}": partial(fp.did, "y ~ x1 + x2", cohort="cohort", method=method, window=(-3, 3))
    for method in ("twfe", "sunab", "imputation", "did2s", "cs", "lp")
}


def fit(model, data=None, **options):
    return (MODELS | STUDIES)[model](_panel() if data is None else data, **({"index": INDEX} | options))


base = cache(fit)


def assert_same(got, want, rtol=1e-5):
    assert got.nobs == want.nobs
    pd.testing.assert_frame_equal(got.tidy().iloc[:, :2], want.tidy().iloc[:, :2], rtol=rtol, atol=1e-9)


def differ(a, b):
    return len(a) != len(b) or not np.allclose(a, b, rtol=1e-6, atol=0)


def subset(model):
    df = _panel()
    assert_same(fit(model, subset="year < 2016"), fit(model, df[df.year < 2016]))
    assert fit(model, subset=(df.year < 2016).to_numpy()).dropped["subset"] == 2 * FIRMS


def weights(model):
    weighted = fit(model, weights="w")
    assert differ(weighted.coef(), base(model).coef())
    assert_allclose(fit(model, weights=_panel().w * 7.0).coef(), weighted.coef(), 1e-5, 1e-9)


def frequency_weights(model):
    weighted, df = fit(model, weights="w", weights_type="frequency"), _panel()
    assert weighted.nobs > base(model).nobs
    if not model.startswith(("plm", "adl")):  # The others need each (unit, time) pair once.
        assert_same(weighted, fit(model, df.loc[df.index.repeat(df.w)], index=None))


def panel_id(model):
    assert_same(fit(model, index=None, panel_id=INDEX), base(model))


def time_step(model):
    df = _panel()
    uneven = df.assign(year=df.year + 7 * (df.year > 2003))
    if model != "feols-sunab":  # Its periods are relative years by definition.
        got = fit(model, uneven, time_step="consecutive")
        assert_allclose(got.tidy().iloc[:3], base(model).tidy().iloc[:3], 1e-5, 1e-9)
    with pytest.raises(fp.errors.OptionError):
        fit(model, time_step="weekly")


def cluster(model):
    assert_same(fit(model, cluster="state"), fit(model, vcov="~state"))


def ssc(model):
    assert differ(fit(model, vcov="~state", ssc=fp.ssc(g_adj=False)).se(), fit(model, vcov="~state").se())


def offset(model):
    got = fit(model, offset=_panel().x2 * 0.25)
    assert got.coef()["x2"] == pytest.approx(base(model).coef()["x2"] - 0.25, abs=1e-5)


def lean(model):
    got = fit(model, lean=True)
    assert str(got) == str(base(model))
    assert len(pickle.dumps(got)) < len(pickle.dumps(base(model))) / 4


def several(model):
    """Each model of a multiple estimation is its fit alone."""
    call, df = (MODELS | STUDIES)[model], _panel()
    run, formula = partial(call.func, data=df, index=INDEX, **call.keywords), call.args[0]
    first, second = run(formula.replace("x2", "x2 + sw0(log(w))", 1).replace("| z", "| log(w) + z"))
    assert_same(first, run(formula.replace("| z", "| log(w) + z")) if model == "plm-iv" else base(model))
    assert len(second.coef()) > len(first.coef()) or model in STUDIES
    (late,) = run(formula, split="~year > 1991", split_keep=True)
    assert_same(late, run(formula, subset="year > 1991"))
    assert late.info.sample == "(year > 1991) = True"


def unknown_keyword(model):
    with pytest.raises(fp.errors.OptionError, match="robust"):
        fit(model, robust=True)


def covariance(spec, model):
    got = fit(model, vcov=spec)
    assert_same(got, base(model).with_vcov(spec))
    assert_allclose(got.coef(), base(model).coef(), 1e-5, 1e-9)
    ratio = got.se()["x1"] / base(model).se()["x1"]
    assert 0.25 < ratio < 4
    assert spec == "iid" or got.info.vcov == base(model).info.vcov or ratio != 1
    assert spec == "iid" or got.info.vcov != "IID"


def inference(model):
    m = base(model)
    table = m.tidy()
    assert_allclose(np.sqrt(np.diag(m.vcov())), table.std_error)
    assert_allclose(m.coef() / m.se(), m.tstat())
    assert ((table.conf_low * table.conf_high > 0) == (table.p_value < 0.05)).all()
    assert m.wald("x1 = 0").pvalue == pytest.approx(m.pvalue()["x1"], rel=1e-6, abs=1e-300)
    assert m.collinear == []


def summary(model):
    m = base(model)
    assert all("x1" in text and f"{m.nobs:,}" in text for text in (str(m), str(m.summary()), m._repr_html_()))


def fitstat(name, model):
    value = base(model).fitstat(name)
    assert np.isfinite(getattr(value, "statistic", value))


def resid(model):
    m, df = base(model), _panel()
    total, outcome = (m.resid() + m.fitted()).dropna(), df[m.info.outcome]
    assert m.resid().index.equals(df.index)
    # A differenced model's residuals and fitted values add up to the change in the outcome.
    assert not differ(total + 1, outcome[total.index] + 1) or not differ(total, outcome.diff()[total.index])


def predict(model):
    m = base(model)
    got, fitted = m.predict(_panel().sample(frac=1, random_state=0)).sort_index(), m.fitted().dropna()
    assert_allclose(got[fitted.index], fitted, atol=1e-6)


def update(model):
    m, df = pickle.loads(pickle.dumps(base(model))), _panel()
    assert_same(m.update(". ~ ."), m)
    if model not in ("plm-iv", "plm-ht"):  # There a new regressor needs an instrument.
        assert "w" in m.update(". ~ . + w").coef()
    assert_same(m.update(data=df[df.year < 2016]), fit(model, subset="year < 2016"))


def obs(model):
    m = fit(model, _panel().iloc[::-1], subset="year < 2016")
    assert m.obs().tolist() == np.flatnonzero(m.resid().notna()).tolist()
    assert m.fitstat("my") == pytest.approx(_panel()[m.info.outcome].iloc[::-1].iloc[m.obs()].mean())


def model_matrix(model):
    m, df = base(model), _panel()
    x = m.model_matrix()
    assert_allclose(x[["x1", "x2"]], df.loc[x.index, ["x1", "x2"]])
    assert_allclose(m.model_matrix(type="lhs").squeeze(), df.loc[x.index, m.info.outcome])
    assert_allclose(m.model_matrix(df).loc[x.index], x)


def hatvalues(model):
    m = base(model)
    assert m.hatvalues().sum() == pytest.approx(m.nobs - m.with_vcov("iid").fitstat("g") - (model == "fenegbin"))


def scaled_resid(model):
    m = base(model)
    total = m.fitstat("deviance" if m.info.outcome != "y" else "ssr")
    assert np.square(m.resid("deviance")).sum() == pytest.approx(total)
    assert (m.resid("pearson") * m.resid()).min() >= 0


def predict_errors(model):
    m = base(model)
    got = m.predict(_panel(), type="link", interval="confidence")
    x = m.model_matrix(_panel())
    assert_allclose(got.fit, x @ m.coef())
    assert_allclose(got.se_fit**2, (x @ m.vcov() * x).sum(axis=1))


def aggregate(model):
    m = base(model)
    got, want = m.aggregate({"x": "^x[12]$"}), m.estimate({"x": "(x1 + x2) / 2"})
    assert_allclose(got.tidy().loc["x"], want.tidy().loc["x"])
    assert "x1" not in got.coef()


def given_covariance(model):
    m = base(model)
    want = m.with_vcov("iid").se()
    assert_allclose(m.with_vcov(lambda iid: 4 * iid.vcov().iloc[::-1]).se(), 2 * want)


def cluster_array(model):
    want = fit(model, cluster="state")
    assert_same(fit(model, cluster=_panel().state.to_numpy() + 1), want)
    assert_same(pickle.loads(pickle.dumps(base(model).with_vcov(cluster=-_panel().state))), want)


def variable_lists(model):
    call, xs = MODELS[model], ["x1", "x2"]
    for written in (".[xs]", "regex('^x[12]')"):
        formula = call.args[0].replace(" + ".join(xs), written, 1)
        got = (fp.spml if call.func is spml else call.func)(
            formula, _panel(), **(call.keywords | {"index": INDEX} | ({"W": RING} if call.func is spml else {}))
        )
        assert_same(got, base(model))


def fixef(model):
    for name, values in base(model).fixef().items():
        assert values.index.isin(_panel()[name]).all()
        assert values.notna().all()


def estimate(model):
    m = base(model)
    got = m.estimate({"twice": "2*x1", "ratio": "x1/x2"})
    assert_allclose(got.tidy().iloc[0, :4], m.tidy().loc["x1"].iloc[:4] * [2, 2, 1, 1])
    assert "ratio" in str(fp.etable(got, m))


def margins(model):
    m, df = base(model), _panel()
    got = m.margins("x1")
    assert "x1" in str(fp.etable(got, m))
    if model == "plm-fd":  # It predicts changes, which a common shift leaves as they are.
        assert got.coef()["x1"] == pytest.approx(m.coef()["x1"])
    else:
        slopes = (m.predict(df.assign(x1=df.x1 + 1e-4)) - m.predict(df.assign(x1=df.x1 - 1e-4))) / 2e-4
        assert got.coef()["x1"] == pytest.approx(
            slopes.sum() / (slopes.count() + m.dropped.get("perfect fit", 0)), rel=1e-6
        )


def decompose(model):
    got, call = base(model).decompose("x1", {"other": "x2"}), MODELS[model]
    short = call.func(call.args[0].replace(" + x2", ""), _panel(), index=INDEX, **call.keywords)
    assert_allclose(got.coef(), short.coef()["x1"] - base(model).coef()["x1"], atol=1e-9)


def bias_corrected(model):
    if model != "feols":
        assert 0.8 < base(model).bias_corrected().coef()["x1"] / base(model).coef()["x1"] < 1


def ritest(model):
    test = fp.ritest(base(model), "x1", reps=39)
    assert (test.pvalue, test.conf_low < base(model).coef()["x1"] < test.conf_high) == (1 / 40, True)


def romano_wolf(model):
    assert (
        list(fp.romano_wolf([base(model)] * 2, "x1", reps=39).adjusted)
        == [fp.wildboot(base(model), "x1", reps=39).pvalue] * 2
    )


def weak_instruments(model):
    if model != "feols":
        m = base(model)
        ((low, high),) = fp.anderson_rubin(m).conf_set
        assert low < m.coef()["x1"] < high
        assert m.fitstat("kpr").statistic == pytest.approx(m.fitstat("ivwald")["x1"].statistic)


def pickled(model):
    copy = pickle.loads(pickle.dumps(base(model)))
    assert str(copy) == str(base(model))


def owns_its_data(model):
    df = _panel().copy()
    m = fit(model, df)
    pd.testing.assert_frame_equal(df, _panel())
    df.loc[:, ["y", "x1", "x2"]] = 0.0
    assert str(m) == str(base(model))
    pd.testing.assert_series_equal(m.fitted(), base(model).fitted())


def table(method, model):
    m = base(model)
    text = str(getattr(fp.etable(m, base("feols"), digits=3), method)())
    assert f"{abs(m.coef()['x1']):.3f}".partition(".")[2] in text
    assert "x1" in text


FRAMES = {
    "shuffled": lambda df: df.sample(frac=1, random_state=0),
    "duplicate-index": lambda df: df.set_axis(np.arange(len(df)) % 7),
    "multiindex": lambda df: df.set_index(list(INDEX)),
    "index-and-column": lambda df: df.set_index(list(INDEX), drop=False),
    "nullable": lambda df: df.convert_dtypes(),
    "arrow-backed": lambda df: df.convert_dtypes(dtype_backend="pyarrow"),
    "arrow": pa.Table.from_pandas,
    "polars": pl.from_pandas,
    "text-ids": lambda df: df.assign(firm="F" + df.firm.astype(str).str.zfill(2)),
    "huge-negative-ids": lambda df: df.assign(firm=-df.firm * 10**15 - 1),
    "float-ids": lambda df: df.assign(firm=df.firm / 10),
    "unused-levels": lambda df: df.assign(firm=pd.Categorical(df.firm, categories=range(1000))),
    "object-numbers": lambda df: df.astype({"x1": object}),
    "narrow-integers": lambda df: df.astype({"firm": "int8", "year": "int16", "yes": "uint8"}),
    "empty-rows": lambda df: df.reindex(range(-3, len(df) + 3)),
    "missing-id": lambda df: pd.concat([df, df.iloc[20:30].assign(firm=np.nan)]),
    "infinite": lambda df: pd.concat([df, df.iloc[:3].assign(firm=99, x1=-np.inf)]),
}


def frame(name, model):
    got = fit(model, FRAMES[name](_panel()))
    # Pooled fits of fixest's kind do not read the unit, so they keep rows that lack it.
    if not (name == "missing-id" and model in ("feols-pooled", "probit")):
        assert_same(got, base(model))


def dates(model):
    got = fit(model, _panel().assign(year=pd.to_datetime(_panel().year.astype(str) + "-12-31")))
    assert_same(got, base(model))


def units(model):
    got = fit(model, _panel().assign(x1=_panel().x1 * 1e12, x2=_panel().x2 * 1e-9))
    assert_allclose(got.tstat(), base(model).tstat(), 1e-4, 1e-8)


def origin(model):
    got = fit(model, _panel().assign(x1=_panel().x1 + 1e5))
    assert_allclose(got.tstat()[["x1", "x2"]], base(model).tstat()[["x1", "x2"]], 1e-4)


def odd_names(model):
    names = {"x1": "LitVol('000)", "x2": "lambda", "firm": "firm | id", "year": "année"}
    call, formula = MODELS[model], MODELS[model].args[0]
    for plain, odd in names.items():
        formula = formula.replace(plain, f"`{odd}`")
    got = call.func(formula, _panel().rename(columns=names), index=("firm | id", "année"), **call.keywords)
    assert_allclose(got.tidy(), base(model).tidy(), 1e-5, 1e-9)


BAD_FRAMES = {
    "misspelt": (lambda df: df.rename(columns={"x1": " x1 "}), "Did you mean"),
    "no-rows": (lambda df: df.assign(x1=np.nan), "x1"),
    "numbers-as-text": (lambda df: df.assign(x1=df.x1.astype(str).str.replace(".", ",")), "x1"),
    "repeated-column": (lambda df: pd.concat([df, df[["x1"]]], axis=1), "x1"),
    "text-outcome": (lambda df: df.assign(y="a", n="a", cost="a", yes="a"), "numeric"),
    "empty": (lambda df: df.iloc[:0], "no rows"),
}


def bad_frame(name, model):
    spoil, message = BAD_FRAMES[name]
    with pytest.raises(fp.FepanelError, match=message):
        fit(model, spoil(_panel()))


def each(check, names):
    return {f"{check.__name__}:{name}": partial(check, name) for name in names}


def named(*checks):
    return {check.__name__: check for check in checks}


COVARIANCES = ["iid", "hetero", "HC0", "HC2", "HC3", "cluster", "twoway", "~state", "CR2", "CR3"]
COVARIANCES += ["NW(2)", "DK(2)", "DKC(6)", "PCSE", "conley(100) ~ lat + lon", "jackknife", "EWC(6)"]
REQUIRED = {
    **named(subset, panel_id, time_step, unknown_keyword, inference, summary, pickled, units, odd_names),
    **named(update, variable_lists, several),
    **named(estimate),
    **each(table, ["__str__", "to_latex", "to_markdown", "to_html", "to_typst", "to_frame"]),
    **each(frame, FRAMES),
    **each(bad_frame, BAD_FRAMES),
}
OPTIONAL = {
    **named(
        weights, frequency_weights, cluster, ssc, offset, lean, resid, predict, fixef, owns_its_data, dates, origin
    ),
    **named(obs, model_matrix, hatvalues, scaled_resid, aggregate, given_covariance, cluster_array),
    **each(fitstat, ["n", "my", "g", "sq.cor", "apr2", "wpr2", "f", "wf", "wald.p"]),
    **named(margins, decompose, bias_corrected, ritest, romano_wolf, weak_instruments),
    **each(covariance, COVARIANCES),
    **each(fitstat, ["r2", "ar2", "wr2", "war2", "pr2", "rmse", "ssr", "ll", "aic", "bic", "wald"]),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("check", REQUIRED | OPTIONAL)
def test_cell(check, model):
    try:
        (REQUIRED | OPTIONAL)[check](model)
    except fp.FepanelError:
        # Least squares with absorbed effects has every feature.
        if check in REQUIRED or model == "feols":
            raise


def updated(model):
    m = pickle.loads(pickle.dumps(base(model))).aggregate()
    assert_same(m.update(". ~ . - x1").update(". ~ . + x1", cluster="state"), fit(model, cluster="state").aggregate())


OF_STUDIES = named(subset, panel_id, time_step, unknown_keyword, pickled, units, weights, updated, several)
OF_THEIR_SAMPLE = each(frame, FRAMES) | each(bad_frame, BAD_FRAMES)
OF_REGRESSION_STUDIES = named(resid, predict, fixef, owns_its_data, obs)


@pytest.mark.parametrize("check", OF_THEIR_SAMPLE)
def test_study_sample(check):
    OF_THEIR_SAMPLE[check]("did-cs")  # The methods share one sample.


@pytest.mark.parametrize("model", STUDIES)
@pytest.mark.parametrize("check", OF_STUDIES | OF_REGRESSION_STUDIES)
def test_study(check, model):
    if check in OF_STUDIES or model in ("did-twfe", "did-sunab"):
        (OF_STUDIES | OF_REGRESSION_STUDIES)[check](model)
    else:
        with pytest.raises(fp.errors.OptionError, match="not one regression"):
            OF_REGRESSION_STUDIES[check](model)


@pytest.mark.parametrize("model", MODELS)
def test_errors_of_predictions(model):
    try:
        predict_errors(model)
    except fp.FepanelError:
        assert model not in ("feols-pooled", "probit", "plm-pooling", "plm-random")


@pytest.mark.parametrize("model", MODELS)
def test_word(model, tmp_path):
    fp.etable(base(model)).save(tmp_path / "table.docx")
    assert "x1" in zipfile.ZipFile(tmp_path / "table.docx").read("word/document.xml").decode()
