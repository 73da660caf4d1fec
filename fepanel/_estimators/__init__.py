"""The estimators. Most are a transform of the design, followed by `least_squares`."""
