"""The estimators of a panel with a unit and a time index."""
