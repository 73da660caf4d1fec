"""A weighted regression with every dummy written out, from which each covariance follows by its definition."""

import numpy as np

from tests.support import dummies, project_off

EFFECTS = {
    "": lambda df: np.zeros((len(df), 0)),
    " | firm": lambda df: dummies(df, "firm"),
    " | year": lambda df: dummies(df, "year"),
    " | firm + year": lambda df: dummies(df, "firm", "year"),
    " | firm + year + g": lambda df: dummies(df, "firm", "year", "g"),
    " | state[z] + year": lambda df: np.hstack([dummies(df, "state", "year"), dummies(df, "state") * df[["z"]].values]),
    " | firm + g[[z]]": lambda df: np.hstack([dummies(df, "firm"), dummies(df, "g") * df[["z"]].values]),
}


class Dense:
    """y ~ x1 + x2 and the effects, on rows scaled by the roots of the weights."""

    def __init__(self, df, effects="", weights=None):
        self.df, self.formula = df, f"y ~ x1 + x2{effects}"
        root = np.ones((len(df), 1)) if weights is None else np.sqrt(df[[weights]].to_numpy(float))
        self.raw_x = df.assign(one=1.0)[["x1", "x2"] if effects else ["one", "x1", "x2"]].to_numpy() * root
        self.dummies, self.y = EFFECTS[effects](df) * root, df.y.to_numpy() * root[:, 0]
        self.x = project_off(self.raw_x, self.dummies) if effects else self.raw_x
        self.design = np.hstack([self.raw_x, self.dummies])
        self.annihilator = project_off(np.eye(len(df)), self.design)
        self.response = np.linalg.pinv(self.x).T
        self.coef, self.resid = self.y @ self.response, self.annihilator @ self.y
        self.influence = self.response * self.resid[:, None]

    def kernel_sum(self, kernel):
        return self.influence.T @ kernel @ self.influence

    def members(self, by):
        """(G, n): which rows each cluster holds."""
        return dummies(self.df, by).T.astype(bool)


def differences(values):
    return np.abs(np.subtract.outer(values.to_numpy(), values.to_numpy()))


def assert_close(got, want, rtol=1e-9):
    """Compare covariance matrices on the scale of their standard errors."""
    scale = np.sqrt(np.outer(np.diag(want), np.diag(want)))
    np.testing.assert_allclose(np.asarray(got) / scale, want / scale, rtol=0, atol=rtol, equal_nan=False)
