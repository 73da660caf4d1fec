"""Outcomes that are censored at known limits."""
