"""`python -m fepanel` prints three models of Grunfeld's data side by side."""

import fepanel as fp


def main() -> None:
    """Fit pooled, firm and two-way effects, clustered by firm."""
    models = fp.feols("invest ~ value + capital | csw0(firm, year)", fp.datasets.grunfeld(), cluster="firm")
    print(fp.etable(*models))


if __name__ == "__main__":
    main()
