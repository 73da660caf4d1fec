"""`diagnose`: survey a model with the tests that are valid for it, and give one recommendation."""
