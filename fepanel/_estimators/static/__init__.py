"""The static panel models: pooled, within, between, first differences and random effects."""
