"""Where users meet the package: `@public`, checks of their arguments, and answers to other packages' names."""

from fepanel._boundary.checks import (
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    check_reps,
    check_seed,
    found_by,
    our_word,
)
from fepanel._boundary.guards import Public, public, public_class
