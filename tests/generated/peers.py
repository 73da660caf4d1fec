"""A drawn model in the words of other packages. They build their own design from the formula."""

import re

import numpy as np

from tests.generated.panels import lagged

_TERMS = {
    "factor(": "C(",
    "log(": "np.log(",
    "^2": "**2",
    "l(x3, 1)": "last_x3",
    "d(x4)": "change_x4",
}
_NAMES = {"last_x3": "l(x3, 1)", "change_x4": "d(x4, 1)"}
_DUMMIES = {
    "h^year": "C(h * 10000 + year)",
    "firm[trend]": "C(firm) + C(firm):trend",
    "firm[[trend]]": "C(firm):trend",
    "state[trend]": "C(state) + C(state):trend",
}


def terms(case):
    text = " + ".join(case.terms)
    for ours, theirs in _TERMS.items():
        text = text.replace(ours, theirs)
    return text


def with_dummies(case):
    """Give the right-hand side after x1, with the effects written out."""
    effects = [_DUMMIES.get(effect, f"C({effect})") for effect in case.effects.split(" + ") if effect]
    return " + ".join([terms(case), *effects])


def complete_rows(case, *others):
    """Give the rows that have every variable, with the lags as columns and the weights in `weight`."""
    df = case.data
    df = df.assign(last_x3=lagged(df, "x3"), change_x4=df.x4 - lagged(df, "x4"), b=df.b * 1.0)
    df = df.assign(weight=df.w if case.options.get("weights") else 1.0).astype({"g": object, "firm": object})
    words = re.findall(r"\w+", f"{case.outcome} {terms(case)}")
    return df.dropna(subset=[*df.columns.intersection(words), *others])


def effect_levels(df, effects):
    """Give the grouping columns of each effect that has constants."""
    constants = [effect for effect in effects.split(" + ") if effect and "[[" not in effect]
    return [[df[name] for name in effect.split("[")[0].split("^")] for effect in constants]


def without_levels(df, effects, is_idle):
    """Drop, until none is left, the levels of the effects whose group of rows `is_idle`."""
    while True:
        idle = [is_idle(df.groupby(keys)) for keys in effect_levels(df, effects)]
        if not np.any(idle):
            return df
        df = df[~np.any(idle, axis=0)]


def our_names(values):
    return values.rename(lambda name: _NAMES.get(name, name))
