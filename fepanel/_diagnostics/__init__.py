"""Specification tests, one file for each question, and `diagnose`, which runs those that apply."""
