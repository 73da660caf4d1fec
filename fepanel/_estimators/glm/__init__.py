"""Count and binary models with absorbed fixed effects."""

from fepanel._estimators.glm.calls import feglm, fenegbin, fepois

__all__ = ["feglm", "fenegbin", "fepois"]
