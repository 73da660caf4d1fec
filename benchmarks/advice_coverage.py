"""Measure how often the intervals that `diagnose` recommends hold the true slope, and how often it warns.

python benchmarks/advice_coverage.py [--draws 1000] [--only TEXT ...] [--explored] [--resume FILE]
"""

import argparse
import json
import warnings
import zlib
from pathlib import Path

import numpy as np
from advice_designs import DESIGNS, EXPLORED, HELD_OUT
from tabulate import tabulate

import fepanel as fp

COLUMNS = ["design", "draws", "by unit", "recommended", "its call", "warns", "silent misses", "width"]


def interval(m):
    if not isinstance(m, fp.Result):
        return m.conf_low, m.conf_high
    table = m.confint()
    return table.drop("Intercept", errors="ignore").to_numpy()[0]  # A refit may name the slope d(x) or l(y, 1).


def one_draw(design, rng):
    """Give whether it warned, and the intervals: plain, recommended, from the call, and the best valid one."""
    data = design.draw(rng)
    m = design.fit(data)
    report = fp.diagnose(m)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        spec = report.recommended_vcov
    plain = interval(m.with_vcov("~" + (design.options or {}).get("cluster", "unit")))
    recommended = interval(m.with_vcov(spec))
    refit = not report.call.startswith("m.")
    called = interval(eval(report.call, {"fp": fp, "m": m, "data": data})) if refit else recommended
    best = plain if design.best in ("", "~unit") else interval(m.with_vcov(design.best))
    return bool(caught), [plain, recommended, called, best]


def measure(name, draws):
    design, rng = DESIGNS[name], np.random.default_rng(zlib.crc32(name.encode()))
    warned, intervals = map(np.array, zip(*(one_draw(design, rng) for _ in range(draws)), strict=True))
    covered = (intervals[..., 0] <= design.truth) & (design.truth <= intervals[..., 1])
    widths = np.diff(intervals).mean(axis=0)[:, 0]
    shares = [*covered.mean(axis=0)[:3], warned.mean(), (~covered[:, 1] & ~warned).mean()]
    width = f"{widths[1:3].max() / widths[3]:.2f}" if design.best else ""
    return [name + " †" * (name in HELD_OUT), draws, *(f"{100 * share:.1f}" for share in shares), width]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", nargs="*", default=[""], help="the designs whose names hold one of these")
    parser.add_argument("--explored", action="store_true", help="leave out the held-out designs")
    parser.add_argument("--resume", type=Path, help="a file that keeps each finished design's row")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fp.FepanelWarning)
    names = [name for name in (EXPLORED if options.explored else DESIGNS) if any(map(name.__contains__, options.only))]
    rows = json.loads(options.resume.read_text()) if options.resume and options.resume.exists() else {}
    for name in names:
        if name not in rows or rows[name][1] < options.draws:
            rows[name] = measure(name, options.draws)
            if options.resume:
                options.resume.write_text(json.dumps(rows, indent=0))
    print(tabulate([rows[name] for name in names], COLUMNS, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
