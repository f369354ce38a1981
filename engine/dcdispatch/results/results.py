"""The results as Python users meet them."""

import os
from collections.abc import Callable, Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Literal
from zoneinfo import ZoneInfo

from dcdispatch.results import schema
from dcdispatch.results.folder import Folder
from dcdispatch.results.schema import Tables
from dcdispatch.results.totals import totals

if TYPE_CHECKING:
    from pandas import DataFrame


class Results:
    """One DataFrame for each table, built when it is first asked for. Stamps are in UTC.

    Get one from `solve`, `run` or `open_results`.
    """

    def __init__(self, chunks: Callable[[], Iterable[Tables]], step: int, zone: ZoneInfo) -> None:
        self._chunks, self._step, self._zone = chunks, step, zone

    def _frame(self, name: str) -> "DataFrame":
        frame: DataFrame = schema.joined(
            name, (chunk[name] for chunk in self._chunks())
        ).to_pandas()
        return frame

    @cached_property
    def dispatch(self) -> "DataFrame":
        """A row for each step and unit, except the loads that are fixed."""
        return self._frame("dispatch")

    @cached_property
    def losses(self) -> "DataFrame":
        """A row for each step: status, losses, load, curtailment, shedding and cost."""
        return self._frame("losses")

    @cached_property
    def convergence(self) -> "DataFrame":
        """A row for each step: how it was solved, and its optimality gap."""
        return self._frame("convergence")

    @cached_property
    def buses(self) -> "DataFrame":
        """A row for each step and bus: voltage, and what one more kW of load would add."""
        return self._frame("buses")

    @cached_property
    def lines(self) -> "DataFrame":
        """A row for each step and line: current, loss and loading."""
        return self._frame("lines")

    @cached_property
    def violations(self) -> "DataFrame":
        """A row for each broken limit."""
        return self._frame("violations")

    @cached_property
    def optimality(self) -> "DataFrame":
        """A row for each step: what it was planned with, and the most that could still be saved."""
        return self._frame("optimality")

    @cached_property
    def accounts(self) -> "DataFrame":
        """A row for each step: the cost in its parts, the purchase, and what is spilled."""
        return self._frame("accounts")

    @cached_property
    def gensets(self) -> "DataFrame":
        """A row for each step and switchable generator: whether it runs, and whether it starts."""
        return self._frame("gensets")

    @cached_property
    def conversion(self) -> "DataFrame":
        """A row for each step and unit that can lose: its loss, and the idle part of that."""
        return self._frame("conversion")

    @cached_property
    def poles(self) -> "DataFrame":
        """A row for each step and bus of a bipolar network: voltages to ground, and marginals."""
        return self._frame("poles")

    @cached_property
    def conductors(self) -> "DataFrame":
        """A row for each step and line of a bipolar network: its three currents."""
        return self._frame("conductors")

    def totals(self, by: Literal["day", "month", "year"] = "month") -> "DataFrame":
        """Energy, cost and counts of steps for each local day, month or year."""
        frame: DataFrame = totals(self._chunks(), self._step, self._zone, by).to_pandas()
        return frame


def open_results(directory: str | os.PathLike[str], /) -> Results:
    """Open a results folder. Nothing is read until a table is asked for."""
    folder = Folder.open(Path(directory).absolute())
    return Results(folder.chunks, folder.marker.step_us, folder.zone)
