"""The row with the largest outcome, beside its columns' sums: enough to tell a row of totals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fepanel._design.totals import column_numbers, is_half, is_proof, largest_row, sum_present, totals_note
from fepanel._design.values import Dummies
from fepanel._partitions.rows import Rows


@dataclass(frozen=True)
class Peak:
    """By column, the outcome's first: the sum over all rows, and the value in the largest row that is used."""

    sums: Mapping[str, float]
    row: Mapping[str, float]

    @staticmethod
    def of(rows: Rows) -> "Peak":
        """Look at one partition."""
        names = rows.model.columns_of(expr for expr, value in rows.variables.items() if not isinstance(value, Dummies))
        columns = {name: x for name in names if (x := column_numbers(rows.frame, name)) is not None}
        sums = {name: sum_present(values) for name, values in columns.items()}
        if not rows.n or not names or names[0] not in columns:
            return Peak(sums, {})
        top = largest_row(rows.take(columns[names[0]]))
        top = top if rows.kept is None else rows.kept[top]
        return Peak(sums, {name: float(values[top]) for name, values in columns.items()})

    @staticmethod
    def merged(parts: Sequence["Peak"]) -> "Peak":
        """Join several partitions."""
        names = dict.fromkeys(name for part in parts for name in part.sums)
        row = max((part.row for part in parts), key=lambda row: next(iter(row.values()), -np.inf))
        return Peak({name: sum(part.sums.get(name, 0.0) for part in parts) for name in names}, row)

    def notes(self) -> list[str]:
        """Warn if the row holds as much as all the others."""
        summed = [name for name, own in self.row.items() if is_half(own, self.sums[name]) and own not in range(10)]
        if not summed or summed[0] != next(iter(self.row)):
            return []
        own = self.row[summed[0]]
        proven = len(summed) > 1 or is_proof(own, self.sums[summed[0]])
        return [totals_note(f"the row with {summed[0]} = {own:.10g} holds half", summed)] if proven else []
