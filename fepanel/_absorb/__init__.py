"""The demeaning engine: arrays in, arrays out."""

from fepanel._absorb.absorber import Absorber, Demeaned
from fepanel._absorb.effects import Effect
from fepanel._absorb.singletons import singleton_rows
from fepanel._absorb.system import LevelSystem, Stopping
from fepanel._absorb.tables import Tables
