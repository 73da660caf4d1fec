"""Covariance estimators, and the interface for writing your own: subclass `Covariance`."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from fepanel._boundary import public_class as _public_class
from fepanel._boundary.advice import unknown_function as _unknown_function
from fepanel.vcov._base import Covariance
from fepanel.vcov._bootstrap import Bootstrap
from fepanel.vcov._cluster import Cluster
from fepanel.vcov._conley import Conley
from fepanel.vcov._cosine import EWC, DriscollKraayCosine
from fepanel.vcov._estimate import Estimate
from fepanel.vcov._few_clusters import CR2, CR3
from fepanel.vcov._fit import Fit
from fepanel.vcov._independent import HC, IID
from fepanel.vcov._jackknife import Jackknife
from fepanel.vcov._pcse import PCSE
from fepanel.vcov._serial import DriscollKraay, NeweyWest
from fepanel.vcov._small_sample import SmallSample

__all__ = [
    "CR2",
    "CR3",
    "EWC",
    "HC",
    "IID",
    "PCSE",
    "Bootstrap",
    "Cluster",
    "Conley",
    "Covariance",
    "DriscollKraay",
    "DriscollKraayCosine",
    "Estimate",
    "Fit",
    "Jackknife",
    "NeweyWest",
    "SmallSample",
]

for _name in __all__:
    _public_class(globals()[_name])

if not _TYPE_CHECKING:  # A checker that saw it would accept any name.

    def __getattr__(name: str) -> None:
        raise _unknown_function(name, __all__, __name__)
