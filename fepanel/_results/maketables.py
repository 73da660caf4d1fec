"""The members through which the maketables package reads a result."""

from typing import Any

import pandas as pd

from fepanel._results.hypothesis import HypothesisTest
from fepanel._results.labels import FITSTAT_LABELS
from fepanel.errors import FepanelError

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}
# Its keys, and the statistics that answer to them. Our own names are understood too.
_STATISTICS = {
    "adj_r2": ("ar2",),
    "r2_within": ("r2_within", "wr2"),
    "adj_r2_within": ("war2",),
    "pseudo_r2": ("pr2",),
    "fvalue": ("wald",),
    "f_pvalue": ("wald",),
    "fstat_1st": ("ivf",),
}
_DEFAULTS = {"r2": "r2", "wr2": "r2_within", "r2_within": "r2_within", "pr2": "pseudo_r2", "ivf": "fstat_1st"}


class MaketablesMembers:
    """The base of `Result`. It lets `maketables.ETable([m1, m2])` read our models, without importing the package."""

    @property
    def __maketables_coef_table__(self: Any) -> pd.DataFrame:
        return self.tidy().rename(columns=_COLUMNS).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.info.outcome

    @property
    def __maketables_fixef_string__(self: Any) -> str | None:
        return "+".join(self.info.effects) or None  # It looks for a name between plus signs, spaces included.

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, str | None]:
        info = self.info
        return {"vcov_type": info.vcov, "clustervar": "+".join(info.clusters) or None}

    @property
    def __maketables_var_labels__(self) -> None:
        return None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {name: label for name, label in FITSTAT_LABELS.items() if name not in _STATISTICS}

    @property
    def __maketables_default_stat_keys__(self: Any) -> list[str]:
        return ["N", *dict.fromkeys(_DEFAULTS[name] for name in self.info.fitstats if name in _DEFAULTS)]

    def __maketables_stat__(self: Any, key: str) -> Any:
        info = self.info
        if key == "N":
            return self.nobs
        if key == "n_clusters":
            counts = list(info.clusters.values())
            return counts[0] if len(counts) == 1 else ", ".join(f"{count:,}" for count in counts) or None
        if key == "se_type":
            by = f"by: {'+'.join(info.clusters)}" if info.clusters else ""
            return by if info.vcov == "Clustered" else f"{info.vcov} {by}".strip()
        for name in _STATISTICS.get(key, (key,)):
            try:
                return _figure(self.fitstat(name), key)
            except FepanelError:
                continue
        return None


def _figure(value: Any, key: str) -> Any:
    """Reduce a test to one number, and several first stages to a list of them."""
    if isinstance(value, dict):
        figures = [_figure(item, key) for item in value.values()]
        return figures[0] if len(figures) == 1 else ", ".join(f"{figure:.2f}" for figure in figures)
    if isinstance(value, HypothesisTest):
        return value.pvalue if key == "f_pvalue" else value.statistic
    return value
