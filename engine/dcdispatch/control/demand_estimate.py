"""The site's demand, from meters that show each command late.

The demand is what the source gives, plus what the units under the rule give. But a reading of the
source may be from before a unit followed its last command. Adding that command to such a reading
would count the correction twice, and the site would oscillate.

So a unit whose command has changed within `response_time` counts as anywhere between its recent
values. The demand then lies in a range, and the estimate moves only as far as it must to stay in
it. It never passes the true demand, however long the delay is, up to `response_time`.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from dcdispatch.common.arrays import Flags, Floats

# A command that changes by less than this has not changed.
STEADY_KW = 1e-6


class _Moment(NamedTuple):
    """The units' powers at one instant. Arrays are by unit."""

    time: int
    told_kw: Floats  # from this instant on
    metered_kw: Floats  # NaN for a unit without a meter


class DemandEstimate:
    """Follows a site's demand.

    Times are in microseconds, and powers are positive into the network.
    """

    def __init__(self, response_time: int, fresh_for: int) -> None:
        self._response_time = response_time
        self._memory = response_time + fresh_for
        self._moments: deque[_Moment] = deque()
        self._demand_kw: float | None = None

    def note(self, time: int, told_kw: Floats, metered_kw: Floats) -> None:
        """Remember what the units are told from this instant on, and what their meters show."""
        moments = self._moments
        if moments and (time < moments[-1].time or len(told_kw) != len(moments[-1].told_kw)):
            moments.clear()  # The clock was set back, or the case has other units.
        moments.append(_Moment(time, told_kw, metered_kw))
        while len(moments) > 1 and moments[1].time <= time - self._memory:
            moments.popleft()

    def forget(self) -> None:
        """Drop the estimate, because the readings have gone stale."""
        self._demand_kw = None

    def update(
        self,
        balance_kw: float,
        read_at: int,
        is_ruled: Flags,
        metered_kw: Floats,
        planned_kw: Floats,
    ) -> float:
        """Return the demand, given the power of the units that take the balance.

        That power was read at `read_at`. The arrays are by unit, and `is_ruled` marks the other
        units that count. One that has not been told anything yet is taken to follow `planned_kw`.
        """
        recent = self._since(read_at - self._response_time, len(planned_kw))
        told = np.array([moment.told_kw for moment in recent] or [planned_kw])
        latest_kw = np.where(np.isnan(metered_kw), told[-1], metered_kw)
        if self._demand_kw is None:
            self._demand_kw = balance_kw + float(latest_kw[is_ruled].sum())
            return self._demand_kw

        possible = np.vstack([told, latest_kw, *(moment.metered_kw for moment in recent)])
        is_moving = np.ptp(told, axis=0) > STEADY_KW
        least_kw = np.where(is_moving, np.fmin.reduce(possible), latest_kw)[is_ruled].sum()
        most_kw = np.where(is_moving, np.fmax.reduce(possible), latest_kw)[is_ruled].sum()
        self._demand_kw = float(
            np.clip(self._demand_kw, balance_kw + least_kw, balance_kw + most_kw)
        )
        return self._demand_kw

    def _since(self, start: int, units: int) -> list[_Moment]:
        """Return the moment that was in force at this instant, and all later ones."""
        recent = []
        for moment in reversed(self._moments):
            if len(moment.told_kw) != units:
                break
            recent.append(moment)
            if moment.time <= start:
                break
        return recent[::-1]
