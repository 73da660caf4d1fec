"""Interactive fixed effects."""
