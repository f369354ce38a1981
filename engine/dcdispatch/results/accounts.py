"""The bill in its parts, the peaks, and the gensets' running hours, summed over some steps."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from dcdispatch.results import columns
from dcdispatch.results.schema import COSTS, Tables

# A power under this is only the solver's rounding, and so is no peak.
LEAST_PEAK_KW = 1e-6
# Two powers that differ by less than this share count as the same peak.
PEAK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Peak:
    """The highest power, and the start of the first step that reaches it."""

    kw: float
    time: int


@dataclass
class ChargeTotal:
    """What one demand charge cost in some steps, and its highest peak and billed power."""

    cost: float = 0.0
    peak_kw: float = 0.0
    billed_kw: float = 0.0


def add_charges(totals: dict[str, ChargeTotal], charges: pa.Table) -> None:
    """Add rows of the `charges` table to the totals, which are by the charge's name."""
    if not charges.num_rows:
        return
    name_of_row = columns.texts(charges, "charge")
    cost = columns.values(charges, "cost")
    has_figures = ~np.isnan(cost)
    for name in dict.fromkeys(name_of_row[has_figures]):
        rows = (name_of_row == name) & has_figures
        total = totals.setdefault(name, ChargeTotal())
        total.cost += float(cost[rows].sum())
        total.peak_kw = float(columns.values(charges, "peak_kw")[rows].max(initial=total.peak_kw))
        billed_kw = columns.values(charges, "billed_kw")[rows]
        total.billed_kw = float(billed_kw.max(initial=total.billed_kw))


class Accounts:
    """Running totals of the `accounts`, `charges` and `gensets` tables."""

    def __init__(self) -> None:
        # This counts the steps that have figures. Results of release 0.2.0 have none.
        self.steps = 0
        self.spilled_kwh = 0.0
        self.spilled_while_buying_kwh = 0.0
        self.costs = dict.fromkeys(COSTS, 0.0)
        self.peaks: dict[str, Peak] = {}  # The keys are "purchase" and "billed", if they have one.
        self.charges: dict[str, ChargeTotal] = {}
        self.genset_hours: dict[str, float] = {}
        self.genset_starts: Counter[str] = Counter()

    def add(self, tables: Tables, hours: float) -> None:
        """Add the steps of these tables, each of which lasts `hours`."""
        accounts = tables["accounts"]
        self._add_spilled(accounts, hours)
        self._add_costs(accounts)
        self._update_peak(accounts, "purchase")
        self._update_peak(accounts, "billed")
        add_charges(self.charges, tables["charges"])
        self._add_gensets(tables["gensets"], hours)

    def _add_spilled(self, accounts: pa.Table, hours: float) -> None:
        """Add the free energy that was not used, and the part that could have replaced buying."""
        spilled_kw = columns.values(accounts, "spilled_kw")
        self.steps += int((~np.isnan(spilled_kw)).sum())
        self.spilled_kwh += float(np.nansum(spilled_kw)) * hours
        while_buying_kw = np.minimum(spilled_kw, columns.values(accounts, "purchase_kw"))
        self.spilled_while_buying_kwh += float(np.nansum(while_buying_kw)) * hours

    def _add_costs(self, accounts: pa.Table) -> None:
        """Add each part of the bill, over the steps for which every part is known."""
        by_part_and_step = np.array([columns.values(accounts, name) for name in COSTS])
        is_known = ~np.isnan(by_part_and_step).any(axis=0)
        for name, by_step in zip(COSTS, by_part_and_step[:, is_known], strict=True):
            self.costs[name] += float(by_step.sum())

    def _update_peak(self, accounts: pa.Table, name: str) -> None:
        """Replace the "purchase" or the "billed" peak, if these steps have a higher one."""
        kw = columns.values(accounts, f"{name}_kw")
        highest_kw = float(np.fmax.reduce(kw, initial=0))
        earlier_kw = self.peaks[name].kw if name in self.peaks else LEAST_PEAK_KW
        if highest_kw > earlier_kw * (1 + PEAK_TOLERANCE):
            # A plan that shaves its peak stays at it for many steps, so the first is named.
            first_step = np.argmax(kw >= highest_kw * (1 - PEAK_TOLERANCE))
            self.peaks[name] = Peak(highest_kw, int(columns.instants(accounts)[first_step]))

    def _add_gensets(self, gensets: pa.Table, hours: float) -> None:
        """Add each genset's running hours and starts."""
        unit_of_row = columns.texts(gensets, "unit")
        is_on = columns.flags(gensets, "is_on")
        started = columns.flags(gensets, "started")
        for name in dict.fromkeys(unit_of_row):
            rows = unit_of_row == name
            running_hours = int(is_on[rows].sum()) * hours
            self.genset_hours[name] = self.genset_hours.get(name, 0) + running_hours
            self.genset_starts[name] += int(started[rows].sum())
