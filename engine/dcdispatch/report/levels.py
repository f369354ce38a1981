"""The voltages of each level, gathered a period at a time."""

from dataclasses import dataclass, field
from statistics import mode

import pandas as pd

from dcdispatch.case.schema import NetworkSettings
from dcdispatch.case.wiring import Wiring
from dcdispatch.results.summary import Voltage


@dataclass
class Level:
    """The buses of one nominal voltage. Its band is that of most of them."""

    volts: float
    buses: set[str]
    band: tuple[float | None, float | None]
    has_one_band: bool
    suffix: str  # for titles, where there are several
    lowest: Voltage | None = None
    at_lowest: pd.DataFrame = field(default_factory=pd.DataFrame)  # the rows of that step, by bus
    _ranges: list[pd.DataFrame] = field(default_factory=list)

    def add(self, rows: pd.DataFrame) -> None:
        """Of the buses, by time. A lone level also takes buses that are gone."""
        own = rows[rows["bus"].isin(self.buses)] if self.suffix else rows
        voltage = own["voltage_pu"].astype(float)
        if voltage.isna().all():
            return
        by_step = own.groupby("time")
        self._ranges.append(by_step.agg(min=("voltage_pu", "min"), max=("higher_pu", "max")))
        row = int(voltage.argmin())
        lowest = Voltage(voltage.iloc[row], int(own.index[row]), str(own["bus"].iloc[row]))
        if self.lowest is None or lowest < self.lowest:
            then = own.loc[[lowest.time]]
            self.lowest, self.at_lowest = lowest, then.set_axis(then["bus"].astype(str))

    @property
    def range_pu(self) -> pd.DataFrame:
        """By time, `min` and `max`."""
        return pd.concat(self._ranges)


def levels_of(wiring: Wiring, network: NetworkSettings) -> list[Level]:
    """From the highest down."""
    bands = list(zip(*map(wiring.limits, ("min_voltage_pu", "max_voltage_pu")), strict=True))
    levels, voltages = [], sorted(set(wiring.nominal_v), reverse=True)
    for volts in voltages:
        own = [bus for bus, nominal in enumerate(wiring.nominal_v) if nominal == volts]
        levels.append(
            Level(
                volts=volts,
                buses={wiring.buses[bus] for bus in own},
                band=mode(bands[bus] for bus in own),
                has_one_band=len({bands[bus] for bus in own}) == 1,
                suffix=f" at {network.show(volts)}" * (len(voltages) > 1),
            )
        )
    return levels
