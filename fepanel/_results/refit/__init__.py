"""Fitting a model again: with changes, as `update` does, or on resampled rows."""
