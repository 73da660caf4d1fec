"""The estimators, a folder to a family. No family imports another: what two share is in `_fitting`."""

from fepanel._pickles import stand_in_for_retired_modules

stand_in_for_retired_modules()
