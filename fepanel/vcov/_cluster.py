"""One-way and multiway clustering."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

from fepanel._boundary import public_class
from fepanel._support import Array
from fepanel.errors import EstimationError, OptionError
from fepanel.vcov._base import Covariance, Defaults
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit
from fepanel.vcov._repair import repaired
from fepanel.vcov._score_fit import ScoreFit

MAX_WAYS = 4
FEW_CLUSTERS = 10

Groupings = tuple[tuple[str, ...], ...]


@public_class
@dataclass(frozen=True, init=False, repr=False)
class ByClusters(Covariance):
    """A covariance by one or more ways of clustering."""

    _by: Groupings

    def __init__(self, *by: str) -> None:
        object.__setattr__(self, "_by", tuple(dict.fromkeys(tuple(name.split("^")) for name in by)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(repr('^'.join(grouping)) for grouping in self._by)})"

    @property
    def columns(self) -> Sequence[str]:
        """The columns that define the clusters."""
        return [name for grouping in self._by for name in grouping]

    @property
    def groupings(self) -> Groupings:
        """For each way, the columns whose combinations are its clusters."""
        return self._by


@dataclass(frozen=True, init=False, repr=False)
class Cluster(ByClusters):
    """The cluster-robust sandwich, by one to four variables; `"a^b"` clusters by the pairs of two columns.

    One way: G/(G-1) (N-1)/(N-K) B (sum of s_g s_g') B, with s_g the scores summed in cluster g and B the
    bread. Several ways are combined by inclusion and exclusion. t tests have the smallest G-1 df.
    With no variable: by the index's unit, else by the first fixed effect.

    Example:
        >>> m = fp.feols("invest ~ value", fp.datasets.grunfeld(), vcov=fp.vcov.Cluster("firm", "year"))
    """

    _ways: int

    def __init__(self, *by: str) -> None:
        if len(by) > MAX_WAYS or not all(isinstance(name, str) for name in by):
            raise OptionError(f"Cluster by at most {MAX_WAYS} variables, each given as a column's name.")
        super().__init__(*by)
        object.__setattr__(self, "_ways", len(self._by) or 1)

    def with_defaults(self, defaults: Defaults) -> "Cluster":
        """Fill in the columns that were left to the model."""
        return self if self._by else clustered(default_groupings(defaults, self._ways))

    def estimate(self, fit: Fit) -> Estimate:
        """Add and subtract the sandwiches of every intersection of the variables."""
        sizes = cluster_sizes(fit, self._by)
        fewest, k = min(sizes.values()), fit.count_parameters(self._by)
        matrix = cluster_sandwich(fit, self._by)
        matrix, notes = repaired(matrix, "multiway clustered") if len(self._by) > 1 else (matrix, ())
        return Estimate(matrix, fit.t_df(k, fewest), "Clustered", sizes, notes + few_clusters_note(fit, fewest))


def cluster_sandwich(fit: Fit, groupings: Groupings) -> Array:
    """Give the matrix before any repair of negative eigenvalues."""
    fewest, k = min(map(fit.n_groups, groupings)), fit.count_parameters(groupings)
    subsets = [by for ways in range(len(groupings)) for by in combinations(groupings, ways + 1)]
    meat = sum(
        -((-1) ** len(by)) * fit.g_factor(fewest if fit.ssc.g_df == "min" else n_groups) * part
        for by, (part, n_groups) in zip(subsets, fit.cluster_meats(subsets), strict=True)
    )
    loading = fit.loading
    return loading @ meat @ loading.T * fit.k_factor(k, fit.nobs - 1)


def clustered(by: Groupings, ways: int = 1) -> Cluster:
    """Make a `Cluster` from groupings already parsed; with none, it takes `ways` of the model's own."""
    if len(by) > MAX_WAYS:
        raise OptionError(f"Cluster by at most {MAX_WAYS} variables, not {len(by)}.")
    cluster = Cluster()
    object.__setattr__(cluster, "_by", by)
    object.__setattr__(cluster, "_ways", len(by) or ways)
    return cluster


def default_groupings(defaults: Defaults, ways: int, name: str = "") -> Groupings:
    """One way goes by the index's unit, else the first effect; several by the effects, else the index."""
    panel = defaults.index if defaults.index and defaults.index.unit else None
    from_index = tuple((name,) for name in panel.columns) if panel else ()
    for source in (from_index, defaults.effects) if ways == 1 else (defaults.effects, from_index):
        if len(source) >= ways and all(source[:ways]):
            return source[:ways]
    prefix = f"{name} ~ " if name else "~"
    name = name or ("cluster", "twoway", "threeway", "fourway")[ways - 1]
    needs = "a fixed effect" if ways == 1 else f"{ways} fixed effects"
    example = " + ".join(["firm", "year", "state", "industry"][:ways])
    raise OptionError(
        f'vcov="{name}" needs {needs}{" or a panel index" if ways < 3 else ""} to cluster by. '
        f'Name the variables instead, as in vcov="{prefix}{example}".'
    )


def cluster_sizes(fit: Fit, by: Groupings) -> dict[str, int]:
    """Count the clusters of each variable, which must be at least two."""
    sizes = {"^".join(grouping): fit.n_groups(grouping) for grouping in by}
    for name, size in sizes.items():
        if size < 2:
            raise EstimationError(
                f"{name!r} has only one cluster in the estimation sample, and clustering needs at least two. "
                'Cluster by a finer variable, or use vcov="hetero".'
            )
    return sizes


def few_clusters_note(fit: Fit, n_clusters: int) -> tuple[str, ...]:
    """Give the summary's caveat when there are very few clusters."""
    if n_clusters >= FEW_CLUSTERS:
        return ()
    if isinstance(fit, ScoreFit) and fit.z_tests:
        return (f"With only {n_clusters} clusters, these z tests reject far too often.",)
    return (f"With only {n_clusters} clusters, inference is fragile: consider CR2 errors or wildboot().",)
