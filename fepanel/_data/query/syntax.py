"""Parse a condition as Python, with names in backticks, `@variables`, and `&` and `|` that bind as the words do."""

import ast
import re
from typing import NamedTuple

from fepanel.errors import OptionError

ADVICE = (
    "It is read as by DataFrame.query: put a name with dots or spaces in backticks, and write 'g in [1, 2]' and "
    "'@constant'."
)
_TOKEN = re.compile(
    r"""('''|\"\"\"|'|")(?:\\.|(?!\1)[^\\])*\1|#[^\n]*|`(?P<column>(?:[^`]|``)+)`|@\s*(?P<variable>\w+)|[&|]""", re.S
)


class Query(NamedTuple):
    """A condition's tree, and the backticked `columns` and the `variables` that made-up names in it stand for."""

    tree: ast.expr
    columns: dict[str, str]
    variables: dict[str, str]


def parse_query(text: str) -> Query:
    """Parse a condition, or raise."""
    columns, variables = dict[str, str](), dict[str, str]()

    def stand_in(token: re.Match[str]) -> str:
        if token.lastgroup is None:
            return {"&": " and ", "|": " or "}.get(token[0], token[0])
        name = f"_token_{token.start()}"
        (columns if token.lastgroup == "column" else variables)[name] = token[token.lastgroup].replace("``", "`")
        return f" {name} "

    try:
        return Query(ast.parse(f"({_TOKEN.sub(stand_in, text)}\n)", mode="eval").body, columns, variables)
    except (SyntaxError, ValueError, RecursionError) as error:
        cause = error.msg.partition(".")[0] if isinstance(error, SyntaxError) else str(error)
        if re.search(r"(?<![<>=!])=(?!=)", text):
            cause += '; equality is written as in "year == 2000"'
        raise OptionError(f"subset={text!r} cannot be evaluated: {cause}. {ADVICE}") from None
