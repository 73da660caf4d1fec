"""Staggered difference-in-differences, and what shows why two-way effects mislead."""
