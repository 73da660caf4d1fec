"""Refuse the covariance options that an error model cannot honour."""

from typing import Any

from fepanel.errors import OptionError
from fepanel.vcov import IID, Covariance


def refuse_covariance(function: str, vcov: Any, cluster: Any, ssc: Any, advice: str) -> None:
    """Raise for any covariance but the one that the error model implies."""
    is_own = vcov is None or isinstance(vcov, IID) or (isinstance(vcov, str) and vcov.casefold() == "iid")
    if not is_own or cluster is not None or ssc is not None:
        raise OptionError(
            f"{function} has one covariance, which its error model implies, so it takes no vcov=, cluster= or ssc=. "
            + advice
        )


def refuse_idle_ssc(covariance: Covariance, ssc: Any) -> None:
    """Raise for small-sample rules that the model's own covariance would ignore."""
    if ssc is not None and isinstance(covariance, IID):
        raise OptionError("ssc= applies to a sandwich, not to this model's own covariance. Give vcov= too, or no ssc=.")
