"""Count and binary models with absorbed fixed effects."""
