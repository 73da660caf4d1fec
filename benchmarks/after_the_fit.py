"""Time what comes after a fit, in multiples of the fit itself.

python benchmarks/after_the_fit.py
"""

import time
import warnings

import numpy as np
import pandas as pd

import fepanel as fp


def panel(n_rows: int) -> pd.DataFrame:
    """Draw firms over 20 years, with a treatment by firm and one by row."""
    rng, n_firms = np.random.default_rng(0), n_rows // 20
    firm, year = np.divmod(np.arange(n_rows), 20)
    df = pd.DataFrame(rng.normal(size=(n_rows, 7)), columns=["x", "w", "z1", "z2", "z3", "u", "dose"])
    df = df.assign(firm=firm, year=year, state=firm % 50, post=(year >= 10) * 1, g=rng.choice(list("abc"), n_rows))
    df = df.assign(treat=rng.integers(2, size=n_firms)[firm], d=rng.integers(2, size=n_rows))
    df["law"] = (df.state < 5) * df.post
    df["p"], df["q"] = df.z1 + df.z3 + df.u, df.z2 - df.z3 + rng.normal(size=n_rows)
    df["y"] = df.x + 0.3 * df.p + df.u + rng.normal(size=n_firms)[firm] + rng.normal(size=n_rows)
    return df.assign(buy=(df.y > 0) * 1)


def seconds(call, repeats: int = 3) -> float:
    """Give the least CPU time of a few calls, after one that loads the compiled code."""
    times = []
    for _ in range(1 + repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times[1:])


def report(label: str, fit, after, repeats: int = 3) -> None:
    """Print one line."""
    model, own = fit(), seconds(fit, 5)
    cost = seconds(lambda: after(model), repeats)
    print(f"{label:58} fit {own:7.3f} s   after {cost:7.3f} s   {cost / own:6.1f} fits", flush=True)


def weak_instruments(m) -> None:
    """Ask for every statistic that the model has."""
    for name in ["kpr", "cd", "swf", "hansen", *["effective_f"] * (len(m.first_stage) == 1)]:
        m.fitstat(name)
    fp.anderson_rubin(m)


def randomization(df: pd.DataFrame) -> None:
    """999 draws, by row, by firm and by state."""
    for term, vcov, design in [
        ("d", "hetero", {}),
        ("d", "~firm", {}),
        ("d", "~firm", {"strata": "firm"}),
        ("dose", "~firm", {}),
        ("treat:post", "~firm", {"permute": "treat", "cluster": "firm"}),
        ("law", "~state", {"cluster": "state", "time": "year"}),
    ]:
        report(
            f"ritest of {term}, {vcov}, {', '.join(f'{key}={value}' for key, value in design.items()) or 'rows'}",
            lambda term=term, vcov=vcov: fp.feols(f"y ~ {term} + x + w | firm + year", df, vcov),
            lambda m, term=term, design=design: fp.ritest(m, term, **design),
            repeats=1,
        )


def margins_and_instruments(df: pd.DataFrame) -> None:
    """All of a model's marginal effects, and all of its weak-instrument statistics."""
    right = "x*d + x^2 + w + g | firm + year"
    report("margins, linear", lambda: fp.feols(f"y ~ {right}", df, "~firm"), lambda m: m.margins())
    report("margins, logit", lambda: fp.feglm(f"buy ~ {right}", df, "logit", "~firm"), lambda m: m.margins(), 1)
    for endogenous in ("p", "p + q"):
        formula = f"y ~ x + w | firm + year | {endogenous} ~ z1 + z2 + z3"
        report(f"weak instruments for {endogenous}", lambda f=formula: fp.feols(f, df, "~firm"), weak_instruments)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FepanelWarning)
    print("100,000 rows")
    randomization(panel(100_000))
    print("1,000,000 rows")
    margins_and_instruments(panel(1_000_000))
