"""Frozen results, hypothesis tests and prediction."""

from fepanel._results.hypothesis import HypothesisTest, chi2_test, f_test, normal_test
from fepanel._results.info import ModelInfo
from fepanel._results.linear import LinearResult
from fepanel._results.multiple import Results
from fepanel._results.result import Result

__all__ = ["HypothesisTest", "LinearResult", "ModelInfo", "Result", "Results", "chi2_test", "f_test", "normal_test"]
