"""Least squares and two-stage least squares with absorbed effects, in memory or on partitions."""
