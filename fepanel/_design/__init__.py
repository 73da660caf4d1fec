"""A formula and data to arrays, on one estimation sample."""

from fepanel._design.build import Design, Designer
from fepanel._design.columns import FactorTerm, Matrix
from fepanel._design.replay import NewRows, Recipe, known_positions
from fepanel._design.sample import Grouping, Sample
