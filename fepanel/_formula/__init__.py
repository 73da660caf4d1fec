"""Formula text to frozen `Formula` objects. Nothing here sees data."""

from fepanel._formula.model import EffectTerm, Formula, Term, term_name
from fepanel._formula.parser import parse, parse_groupings, parse_models
from fepanel._formula.syntax import Expr, column_expr, fail, parse_expression, quote
from fepanel._formula.terms import LAG_OPERATORS
