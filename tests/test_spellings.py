"""The spellings of other packages are answered, and following each answer works."""

import copy
import inspect
import pickle
import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fepanel as fp
from fepanel._boundary.spellings import FUNCTIONS, KEYWORDS, MEMBERS, VALUES, keyword_answer

pytestmark = pytest.mark.filterwarnings("ignore::fepanel.FepanelWarning")

INDEX = ("firm", "year")


@cache
def scope():
    """The names that the answers use."""
    rng, df = np.random.default_rng(0), fp.datasets.investment(firms=16, years=12)[list(INDEX)]
    df["firm"], df["year"] = df.firm.factorize()[0], df.year - df.year.min() + 2000
    df["x"], df["z"], noise, other = rng.normal(size=(4, len(df)))
    df = df.assign(p=df.z + other, y=df.x + noise + np.sin(df.firm) + np.sin(df.year), g=df.firm % 3, w=1 + df.z**2)
    df = df.assign(n=1 + df.firm % 2, b=noise > 0, count=rng.negative_binomial(1, 0.2, len(df)), cohort=2003 + 3 * df.g)
    return {
        "fp": fp,
        "df": df,
        "ix": INDEX,
        "m": fp.feols("y ~ x | firm", df, index=INDEX),
        "iv": fp.feols("y ~ x | firm | p ~ z", df),
        "glm": fp.fepois("count ~ x | firm", df),
        "gmm": fp.pgmm("y ~ l(y) | l(y, 2:3)", df, INDEX),
        "panel": fp.plm("y ~ x", df, INDEX, model="random"),
        "study": fp.feols("y ~ sunab(cohort, year) | firm + year", df, index=INDEX),
    }


def callables():
    """Every estimator, and each other call that has an answer of its own, with arguments that work."""
    names = scope()
    m, df, ring = names["m"], names["df"], np.roll(np.eye(16), 1, axis=1)
    usual = {"formula": "y ~ x", "data": df, "index": INDEX}
    found = {
        getattr(fp, name): usual
        for name in ("feols", "feglm", "plm", "pmg", "pcce", "pvcm", "pggls", "fgls", "fama_macbeth", "common_shock")
    }
    return found | {
        fp.fepois: usual | {"formula": "count ~ x"},
        fp.fenegbin: usual | {"formula": "count ~ x"},
        fp.pgmm: usual | {"formula": "y ~ l(y) | l(y, 2:3)"},
        fp.did: usual | {"formula": "y ~ 1", "cohort": "cohort", "method": "cs"},
        fp.adl: usual | {"max_lag": 1},
        fp.ife: usual | {"factors": 0},
        fp.spml: usual | {"W": (ring + ring.T) / 2},
        fp.demean: {"data": df, "columns": ["x"], "fixef": "firm"},
        fp.wildboot: {"m": m, "hypothesis": "x", "reps": 9},
        fp.phtest: {"fe": fp.plm("y ~ x", df, INDEX), "re": names["panel"], "method": "aux"},
        fp.pbgtest: {"m": m},
        fp.etable: {"models": m},
        fp.coefplot: {"models": m},
        fp.iplot: {"models": names["study"]},
        fp.vcov.Conley: {"lat": "a", "lon": "b", "cutoff_km": 1},
        **{call: {} for call in (fp.ssc, fp.vcov.HC, fp.vcov.CR2, fp.vcov.NeweyWest, fp.vcov.Cluster)},
        **{call: {} for call in (m.summary, m.tidy, m.with_vcov, m.wald, names["glm"].predict)},
    }


def snippets(answer):
    return re.findall("`([^`]+)`", answer)


def follow(function, given, code):
    """Do as an answer says: run a call, or change the formula or the keywords."""
    if not re.match(r'"|\w+=', code):
        return eval(code, scope())
    changes = eval(f"dict({'formula=' * code.startswith(chr(34))}{code})", scope())
    given = given | changes
    if "count" in given.get("formula", "") or function in (fp.fepois, fp.fenegbin):
        given["formula"] = given["formula"].replace("y ~", "count ~")
    if changes.get("family"):
        given["formula"] = "b ~ x"
    if function is fp.pggls and changes.get("effect") == "time":  # That needs more periods than units.
        given["data"] = given["data"].query("firm < 5")
    if "ssc" in changes:  # Small-sample rules need a sandwich.
        given.setdefault("spec" if function.__name__ == "with_vcov" else "vcov", "~firm")
    return function(*([given.pop("models")] if "models" in given else []), **given)


def test_every_answer_to_a_keyword_works_wherever_it_is_given():
    failures, used = [], set()
    for function, given in callables().items():
        known = list(inspect.signature(function).parameters)
        typed = {word for row in KEYWORDS for word in row[0].split()}.difference(known)
        for answer in {keyword_answer(function.__name__, word, known) for word in typed}:
            used.add(answer.replace("`spec=", "`vcov="))
            for code in snippets(answer):
                # These need all of the few units here: for W, a control group or a covariance.
                is_whole = code.startswith("split=") and function in (fp.spml, fp.did, fp.pggls)
                try:
                    follow(function, given | {"data": given["data"].assign(g=0)} if is_whole else given, code)
                except fp.FepanelError as error:
                    failures.append(f"{function.__name__}: {code}: {error}")
                plt.close("all")
    assert not failures, "\n".join(failures)
    unused = {row[1].replace("`spec=", "`vcov=") for row in KEYWORDS} - used
    assert not unused


def test_every_answer_to_a_name_works():
    for answer in [*FUNCTIONS.values(), *MEMBERS.values(), *(row[2] for row in VALUES)]:
        for code in snippets(answer):
            assert follow(fp.feols, callables()[fp.feols], code) is not None
    plt.close("all")


def test_no_answer_is_kept_for_a_function_that_we_have():
    assert not {name for names in FUNCTIONS for name in names.split()} & set(fp.__all__)


@pytest.mark.parametrize(
    ("typed", "answer"),
    [
        ('fp.feols("y ~ x", df, robust=True)', 'vcov="hetero"'),
        ('fp.feols("y ~ x", df, se="cluster")', 'vcov="~firm"'),
        ('fp.feols("y ~ x", df, absorb="firm", aweight="w")', r'\| firm \+ year.*weights="w"'),
        ('fp.plm("y ~ x", df, ix, time_effects=True)', 'effect="twoways"'),
        ('fp.plm("y ~ x", df, ix, model="re")', 'model="random"'),
        ('fp.plm("y ~ x", df, ix, random_method="amemiya")', 'Write model="random"'),
        ('fp.feols("y ~ x", df, vcov="robust")', 'vcov="hetero"'),
        ('fp.feols("y ~ x", df, vcov="unadjusted")', 'vcov="iid"'),
        ('fp.ssc(**{"K.fixef": "full"})', "Did you mean 'k_fixef'"),
        ('m.summary(vcov="hetero")', "with_vcov"),
        ('m.vcov("hetero")', "with_vcov"),
        ("m.confint(alpha=0.05)", "level=0.95"),
        ("m.params", r"m\.coef\(\)"),
        ("study.bse", r"m\.se\(\)"),
        ("m.wald().p_value", "Did you mean 'pvalue'"),
        ('fp.feols("y ~ sw(x, z)", df).fixef()', r"models\[0\]"),
        ("m.ranef", r"use m\.ranef\(\)"),
        ("fp.vcov.HC3", "Did you mean 'HC'"),
        ("fp.xtreg", r"fp\.plm"),
        ("fp.setFixest_vcov", "no process-wide defaults"),
        ("fp.feolz", "Did you mean 'feols'"),
    ],
)
def test_what_users_type(typed, answer):
    with pytest.raises(fp.errors.OptionError, match=answer):
        eval(typed, scope())


def test_a_missing_name_is_still_an_attribute_error():
    m = scope()["m"]
    for thing in (fp, fp.vcov, m, scope()["study"], m.wald(), m.info, fp.etable(m), fp.vcov.Cluster("firm")):
        assert not any(hasattr(thing, name) for name in ("params", "xtreg", "_repr_png_", "__array__"))
        if not inspect.ismodule(thing):
            assert repr(pickle.loads(pickle.dumps(thing))) == repr(copy.deepcopy(thing)) == repr(thing)
    with pytest.raises(AttributeError) as caught:
        m.params  # noqa: B018
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    with pytest.raises(ImportError):
        from fepanel import PanelOLS  # noqa: F401


def test_a_property_that_fails_keeps_its_own_error():
    class Broken(fp.vcov.Covariance):
        estimate = None

        @property
        def columns(self):
            return "".nonsense

    with pytest.raises(AttributeError, match="nonsense"):
        Broken().columns  # noqa: B018


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    """Some answers write a file."""
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("typed", "is_slip"),
    [
        *((f'fp.did("y ~ 1", df, ix, cohort="cohort", method="{name}")', False) for name in ("etwfe", "sdid", "drdid")),
        *((f'fp.feglm("b ~ x", df, family="{name}")', False) for name in ("clogit", "oprobit", "tobit", "relogit")),
        ('fp.feols("y ~ x", df, vcov="HC4")', False),
        ('fp.pmg("y ~ x", df, ix, model="amg")', False),
        ("fp.ivpois", False),
        *((f'fp.feglm("b ~ x", df, family="{name}")', True) for name in ("logitt", "llogit", "lgoit", "poison")),
        ("fp.feolss", True),
    ],
)
def test_another_method_is_not_taken_for_a_slip(typed, is_slip):
    with pytest.raises(fp.FepanelError) as refusal:
        eval(typed, scope())
    assert ("Did you mean" in str(refusal.value)) == is_slip
