"""The conditions of `subset=`: the syntax of `DataFrame.query`, with one meaning for every version, type and source."""

from fepanel._data.query.evaluate import Verdict, run_query
from fepanel._data.query.syntax import Query, parse_query

__all__ = ["Query", "Verdict", "parse_query", "run_query"]
