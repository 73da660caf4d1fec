import pytest

from tests.estimators.ols.partitioned.support import rich_panel, write_parts


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """The pattern of a panel's Parquet parts, and the panel itself."""
    df = rich_panel()
    return write_parts(df, tmp_path_factory.mktemp("panel")), df
