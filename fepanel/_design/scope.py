"""The caller's functions and constants, and what stateful transforms learned: all that `predict` replays."""

import builtins
import copy
import datetime
import pickle
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fepanel._formula import Expr

ABSENT = object()

_CONSTANT_TYPES = (int, float, str, list, tuple, dict, range, np.generic, datetime.date, datetime.timedelta)
_BUILTINS = {"np": np, "numpy": np, "float": builtins.float}

# These are fepanel's wherever they are called. The list is closed, so that a new built-in never changes a formula
# that calls the user's own function: every other built-in yields to a function of its name.
_RESERVED = (
    "C I abs as.factor as.integer as.numeric asinh atan bs c cc ceiling center cos cr d diff exp exp10 expm1 f factor "
    "floor i ifelse is.na l lag lead log log10 log1p log2 max mean median min np.isnan np.max np.mean np.median np.min "
    "np.nan_to_num np.std np.sum np.var np.where pd.isna pmax pmin poly relevel round scale sd sign sin sqrt sum sunab "
    "sunab_att tan tanh var"
)
RESERVED = frozenset(_RESERVED.split())


class Scope:
    """Names resolved at the fit. Only those that the formula used are kept."""

    def __init__(self) -> None:
        self.captured: dict[str, Any] = {}
        self.lost: set[str] = set()
        self.learned: dict[Expr, Any] = {}
        self.overrides: dict[str, bool] = {}

    def is_overridden(self, name: str, variables: Mapping[str, Any]) -> bool:
        """Tell whether a call goes to the user's function, whatever built-in has its name. The fit decides for good."""
        if name not in self.overrides:
            self.overrides[name] = name not in RESERVED and self.find(name, variables, function=True) is not ABSENT
        return self.overrides[name]

    def find(self, name: str, variables: Mapping[str, Any], function: bool) -> Any:
        """Look up a function, or a constant, by its dotted name; ABSENT if there is none."""
        if name in self.captured:
            return self.captured[name]
        head, *attributes = name.split(".")
        if attributes and name in variables:  # An earlier fit hands it on whole.
            head, attributes = name, []
        found = variables.get(head, _BUILTINS.get(head, ABSENT))
        for attribute in attributes:
            found = ABSENT if found is ABSENT else getattr(found, attribute, ABSENT)
        if not function and (isinstance(found, set | frozenset) or _is_vector(found)):
            found = list(found)
        if not (callable(found) if function else isinstance(found, _CONSTANT_TYPES)):
            return ABSENT
        self.captured[name] = found if function else (copy.deepcopy if isinstance(found, dict) else copy.copy)(found)
        return self.captured[name]

    def without(self, calls: Container[Expr]) -> "Scope":
        """Give a scope with the same names, in which some calls have learned nothing yet."""
        scope = Scope()
        vars(scope).update(vars(self), learned={call: x for call, x in self.learned.items() if call not in calls})
        return scope

    def __getstate__(self) -> dict[str, Any]:
        """Leave out functions that cannot be pickled, such as lambdas: only `predict` needs them."""
        lost = {name for name, value in self.captured.items() if not can_pickle(value)}
        kept = {name: value for name, value in self.captured.items() if name not in lost}
        return {"captured": kept, "lost": self.lost | lost, "learned": self.learned, "overrides": self.overrides}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Scope()) | state)


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray) and value.ndim == 1


def can_pickle(value: Any) -> bool:
    """Tell whether a value would survive in a pickled result."""
    try:
        pickle.dumps(value)
    except Exception:  # Pickling runs the object's own code, which may raise anything.
        return False
    return True
