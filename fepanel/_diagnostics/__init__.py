"""Specification tests, one file to a question."""
