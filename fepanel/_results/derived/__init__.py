"""Estimates that are derived from a fit: functions of its coefficients, margins and decompositions."""
