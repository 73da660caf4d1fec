"""Models side by side, as text."""

from tabulate import tabulate

from fepanel._results import Result


def etable(*models: Result) -> str:
    """Put models side by side, with standard errors in brackets."""
    tables = [model.tidy() for model in models]
    rows = [["Dependent variable", *(model.info.outcome for model in models)]]
    for name in dict.fromkeys(name for table in tables for name in table.index):
        cells = [f"{t.estimate[name]:.4g} ({t.std_error[name]:.4g})" if name in t.index else "" for t in tables]
        rows.append([name, *cells])
    for effect in dict.fromkeys(name for model in models for name in model.info.effects):
        rows.append([effect, *("Yes" if effect in model.info.effects else "No" for model in models)])
    rows.append(["Observations", *(f"{model.nobs:,}" for model in models)])
    return tabulate(rows, ["", *(f"({j + 1})" for j in range(len(models)))], disable_numparse=True)
