"""Unit roots, cointegration, Granger causality and equal slopes: tests made of a regression in each unit."""
