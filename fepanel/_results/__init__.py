"""Frozen results, hypothesis tests and prediction."""

from fepanel._results import averaged as averaged  # It registers how any result is averaged.
from fepanel._results.core import Core
from fepanel._results.fitted import Fitted
from fepanel._results.hypothesis import HypothesisTest, chi2_test, f_test, normal_test
from fepanel._results.info import ModelInfo
from fepanel._results.linear import LinearResult, Squares
from fepanel._results.mean import LINEAR_MEAN, Mean
from fepanel._results.multiple import Results
from fepanel._results.result import Result, core_of, made_lean, with_core
from fepanel.vcov._traits import LINEAR, Traits
