"""The pairs cluster bootstrap, as a choice of covariance. A result carries it out, since that takes refits."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from fepanel._boundary import check_reps, check_seed
from fepanel.errors import OptionError
from fepanel.vcov._base import Covariance, check_column_names
from fepanel.vcov._cluster import Groupings
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._fit import Fit


@dataclass(frozen=True)
class Bootstrap(Covariance):
    """The pairs cluster bootstrap, for any estimator that keeps its rows.

    Each of `reps` samples draws G clusters with replacement, and the whole call is made again on it. A unit that is
    drawn twice is two units. V is the covariance of the draws' estimates, and t tests have G-1 df, unless the model
    has z tests. A draw that fails, or lacks a coefficient, is left out and counted. `seed=None` gives new draws
    each time. With no `cluster`: by the index's unit, else by the first fixed effect, else by row; and by period in
    a model that takes the periods, and not the units, to be independent.

    Example:
        >>> df = fp.datasets.grunfeld()
        >>> fp.feols("invest ~ value | firm", df, vcov=fp.vcov.Bootstrap("firm", reps=49)).info.vcov
        'Bootstrap (49 draws)'
    """

    cluster: str | None = None
    _: KW_ONLY
    reps: int = 999
    seed: int | None = 0

    def __post_init__(self) -> None:
        check_column_names(cluster=self.cluster)
        check_reps(self.reps, least=2, most=100_000)
        check_seed(self.seed)

    @property
    def columns(self) -> Sequence[str]:
        """The columns that define the clusters."""
        return self.cluster.split("^") if self.cluster else []

    @property
    def groupings(self) -> Groupings:
        """The one way, or none for single rows."""
        return (tuple(self.columns),) if self.cluster else ()

    def estimate(self, fit: Fit) -> Estimate:
        """Refuse: scores are not enough."""
        raise OptionError(
            "The bootstrap refits a whole model, and cannot serve a further regression or test. Choose another "
            'covariance for this, as in m.with_vcov("cluster").'
        )
