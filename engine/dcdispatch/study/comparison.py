"""The table that ranks the scenarios against the base."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dcdispatch.results import totals

_CHANGES = ("loss_change_kwh", "loss_change_pct", "cost_change")
SCHEMA = pa.schema(
    [
        ("rank", pa.int64()),
        *((name, pa.string()) for name in ("scenario", "outcome")),
        *((name, pa.float64()) for name in (*_CHANGES, "cut_off_kwh")),
        ("cut_off_buses", pa.int64()),
        *(field for field in totals.SCHEMA if field.name not in ("period", "steps_not_run")),
        *((name, pa.string()) for name in ("folder", "error")),
    ]
)
# From best to worst. Losing less by serving less, or by leaving steps out, is no gain.
OUTCOMES = ("solved", "limits_violated", "load_shed", "cut_off", "incomplete", "failed")


@dataclass(frozen=True)
class Row:
    scenario: str
    folder: str
    totals: dict[str, float | None]
    cut_off_buses: int | None = None
    cut_off_kwh: float | None = None
    error: str | None = None
    breach: float = 0.0  # how far a design breaks the limits

    def outcome(self, base: "Row", objective: str) -> str:
        """Steps that the base lacks data for as well do not count against a scenario."""
        if self.error is not None:
            return "failed"
        if self.totals["steps_left_out"] != base.totals.get("steps_missing_data", 0):
            return "incomplete"
        if self.cut_off_buses:
            return "cut_off"
        more_shed = (self.change(base, "shed_kwh") or 0) > 1e-6 * (base.totals.get("load_kwh") or 0)
        if more_shed and objective == "losses":  # under the cost objective, it is paid for
            return "load_shed"
        return "limits_violated" if self.totals["steps_limits_violated"] else "solved"

    def change(self, base: "Row", figure: str) -> float | None:
        """Only between totals over equally many steps."""
        own, theirs = self.totals.get(figure), base.totals.get(figure)
        count = "steps_priced" if figure == "cost" else "steps_left_out"
        return (
            None
            if own is None or theirs is None or self.totals[count] != base.totals[count]
            else own - theirs
        )


def compare(rows: list[Row], objective: str, swept: dict[str, dict[str, Any]]) -> pa.Table:
    """The first row is the base's. The ranking is by outcome, and then by the base's objective.

    `swept` has each scenario's swept values, by address. Each address becomes a column.
    """
    base, figure = rows[0], "cost" if objective == "cost" else "loss_kwh"

    def merit(row: Row) -> tuple[int, float, float]:
        value = row.totals.get(figure)
        return (
            OUTCOMES.index(row.outcome(base, objective)),
            row.cut_off_kwh or row.breach,
            float("inf") if value is None else value,
        )

    records = []
    for rank, row in enumerate(sorted(rows, key=merit), start=1):
        change, base_loss = row.change(base, "loss_kwh"), base.totals.get("loss_kwh")
        share = 100 * change / base_loss if change is not None and base_loss else None
        changes = dict(zip(_CHANGES, (change, share, row.change(base, "cost")), strict=True))
        records.append(
            {
                **vars(row),
                **row.totals,
                **changes,
                "rank": None if row.error else rank,
                "outcome": row.outcome(base, objective),
            }
        )
    table = pa.Table.from_pylist(records, SCHEMA)
    for address in dict.fromkeys(address for own in swept.values() for address in own):
        values = [swept[record["scenario"]].get(address) for record in records]
        table = table.append_column(address, _swept_column(values))
    return table


def _swept_column(values: list[Any]) -> pa.Array:
    """Flags or numbers if all of them are, and otherwise text."""
    given = [value for value in values if value is not None]
    if all(str(value).lower() in ("true", "false") for value in given):
        return pa.array(
            [None if v is None else str(v).lower() == "true" for v in values], pa.bool_()
        )
    try:
        return pa.array([None if v is None else float(v) for v in values], pa.float64())
    except (TypeError, ValueError):
        return pa.array([None if v is None else str(v) for v in values], pa.string())
