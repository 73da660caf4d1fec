"""Time diagnose on million-row panels, each in a process of its own so that its peak memory is known.

python benchmarks/diagnose_speed.py
"""

import multiprocessing
import resource
import sys
import time

from designs import DESIGNS

import fepanel as fp

# The last two leave out the time effects, which adds the CD test over all pairs of units.
CASES = [(name, both) for both in (True, False) for name in ("firm_year_1m", "ticker_date_1m")]


def measure(name, both):
    design = DESIGNS[name]()
    formula = design.formula if both else design.formula.rpartition(" + ")[0]
    m = fp.feols(formula, design.data, index=design.cluster)
    start = time.perf_counter()
    report = fp.diagnose(m)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    effects = formula.partition("| ")[2]
    print(f"{name:16}{effects:16}{seconds:6.1f} s{peak:6.2f} GB  {len(report.tests)} tests ran", flush=True)


if __name__ == "__main__":
    for case in CASES:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=case)
        process.start()
        process.join()
