"""Read `family=` and `link=`."""

from typing import Literal

from fepanel._boundary import check_choice
from fepanel._estimators.glm import dispersed
from fepanel._estimators.glm.families import Cloglog, Family, Logit, Poisson, Probit
from fepanel.errors import OptionError

FamilyName = Literal["gaussian", "poisson", "logit", "binomial", "probit", "gamma", "quasipoisson", "quasibinomial"]
LinkName = Literal["identity", "log", "inverse", "logit", "probit", "cloglog"]

# The first link is the default. The linear Gaussian model needs no iteration, and so no family.
_LINKS: dict[str, dict[str, Family | None]] = {
    "gaussian": {"identity": None, "log": dispersed.LogGaussian()},
    "poisson": {"log": Poisson()},
    "logit": {"logit": Logit()},
    "binomial": {"logit": Logit(), "probit": Probit(), "cloglog": Cloglog()},
    "probit": {"probit": Probit()},
    "gamma": {"inverse": dispersed.InverseGamma(), "log": dispersed.LogGamma()},
    "quasipoisson": {"log": dispersed.QuasiPoisson()},
    "quasibinomial": {
        "logit": dispersed.QuasiLogit(),
        "probit": dispersed.QuasiProbit(),
        "cloglog": dispersed.QuasiCloglog(),
    },
}


def family_of(family: str, link: str | None) -> Family | None:
    """Give the likelihood that the two names describe."""
    family = "gamma" if isinstance(family, str) and family == "Gamma" else family  # As R spells it.
    check_choice("family", family, _LINKS)
    links = _LINKS[family]
    if link is None:
        return next(iter(links.values()))
    if not isinstance(link, str) or link not in links:
        others = [f'"{name}"' for name, own in _LINKS.items() if isinstance(link, str) and link in own]
        raise OptionError(
            f'family="{family}" has no link {link!r:.80}. Choose from {", ".join(map(repr, links))}'
            + (f"; that link belongs to family={' or '.join(others)}." if others else ".")
        )
    return links[link]
