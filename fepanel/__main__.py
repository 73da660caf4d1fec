"""`python -m fepanel` prints three models of Grunfeld's data side by side."""

import io
import sys

import fepanel as fp


def main() -> None:
    """Fit pooled, firm and two-way effects, clustered by firm."""
    models = fp.feols("invest ~ value + capital | csw0(firm, year)", fp.datasets.grunfeld(), cluster="firm")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Some consoles cannot encode the table's symbols.
    print(fp.etable(*models))


if __name__ == "__main__":
    main()
