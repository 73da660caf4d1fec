"""Distributed lags and their multipliers."""
