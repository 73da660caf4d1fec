"""`diagnose`: survey a model with the tests that are valid for it, and give one recommendation."""

from fepanel._diagnostics.diagnosis.run import diagnose

__all__ = ["diagnose"]
