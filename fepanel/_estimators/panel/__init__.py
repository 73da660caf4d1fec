"""The estimators of a panel with a unit and a time index."""

from fepanel._estimators.panel.plm import plm

__all__ = ["plm"]
