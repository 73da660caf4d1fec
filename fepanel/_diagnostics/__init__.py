"""Specification tests, one file for each question, and `diagnose`, which runs those that apply."""

from fepanel._diagnostics.components import pbltest, pbsytest
from fepanel._diagnostics.dependence import pcdtest
from fepanel._diagnostics.diagnosis import diagnose
from fepanel._diagnostics.durbin_watson import pbnftest, pdwtest
from fepanel._diagnostics.effects import pFtest, plmtest, pooltest, pwtest
from fepanel._diagnostics.hausman import phtest
from fepanel._diagnostics.serial import pbgtest, pwartest, pwfdtest
from fepanel._diagnostics.variance import (
    arch_test,
    bptest,
    glejser_test,
    gqtest,
    groupwise_test,
    szroeter_test,
    white_test,
)

__all__ = [
    "arch_test",
    "bptest",
    "diagnose",
    "glejser_test",
    "gqtest",
    "groupwise_test",
    "pFtest",
    "pbgtest",
    "pbltest",
    "pbnftest",
    "pbsytest",
    "pcdtest",
    "pdwtest",
    "phtest",
    "plmtest",
    "pooltest",
    "pwartest",
    "pwfdtest",
    "pwtest",
    "szroeter_test",
    "white_test",
]
