"""Answer a path to a file that is not Parquet with the pandas function that reads it."""

import os
import re
from typing import Any

from fepanel.errors import DataError

_READERS = {
    **dict.fromkeys(("csv", "txt", "dat"), "read_csv(path)"),
    **dict.fromkeys(("tsv", "tab"), 'read_csv(path, sep="\\t")'),
    **dict.fromkeys(("xlsx", "xlsm", "xls", "ods"), "read_excel(path)"),
    **dict.fromkeys(("sas7bdat", "xpt"), "read_sas(path)"),
    **dict.fromkeys(("feather", "arrow"), "read_feather(path)"),
    **dict.fromkeys(("pkl", "pickle"), "read_pickle(path)"),
    **dict.fromkeys(("h5", "hdf5"), "read_hdf(path)"),
    "dta": "read_stata(path)",
    "sav": "read_spss(path)",
    "json": "read_json(path)",
    "jsonl": "read_json(path, lines=True)",
}
_ENDING = re.compile(r"\.(\w+?)(?:\.(?:gz|bz2|xz|zip|zst))?(?:\?.*)?$")


def check_not_another_format(data: Any) -> None:
    """Raise if a path, or one in a list, ends as those of CSV, Stata, Excel and similar files do."""
    for path in data if isinstance(data, list | tuple) else [data]:
        ending = _ENDING.search(str(os.fspath(path)).lower()) if isinstance(path, str | os.PathLike) else None
        if ending and ending[1] in _READERS:
            raise DataError(
                f"{os.fspath(path)} is not a Parquet file, and fepanel reads no other kind. Load it with "
                f"pandas.{_READERS[ending[1]]}, and pass the data frame."
            ) from None
