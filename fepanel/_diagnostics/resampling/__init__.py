"""Tests that draw many samples or assignments from one fit."""
