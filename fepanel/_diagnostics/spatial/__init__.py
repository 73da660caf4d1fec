"""Tests for spatial dependence in a linear model's residuals."""
