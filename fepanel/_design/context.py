"""What a built-in call of a formula may ask of the evaluator that runs it."""

from typing import Any, Protocol

import pandas as pd

from fepanel._data import Factor, Frame, TimeStep
from fepanel._design.scope import Scope
from fepanel._design.values import Variable
from fepanel._formula import Expr
from fepanel._support import Array


class Context(Protocol):
    """The members of `Evaluator` that calls use."""

    frame: Frame
    scope: Scope
    learn_from: Array | None
    allows_sunab: bool
    time: str | None
    time_step: TimeStep

    def variable(self, expr: Expr) -> Variable: ...
    def numbers(self, expr: Expr) -> Array: ...
    def factor(self, expr: Expr) -> Factor: ...
    def constant(self, expr: Expr) -> Any: ...
    def observed_rows(self, call: Expr, used: Array) -> Array: ...
    def holds_for(self, condition: Expr, levels: pd.Index, scope: Scope) -> Array: ...
