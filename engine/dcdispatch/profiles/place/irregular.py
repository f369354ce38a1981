"""Stamps that are regular to their writer, but not as instants."""

from zoneinfo import ZoneInfo

import numpy as np

from dcdispatch.arrays import Ints
from dcdispatch.timeline import DAY, HOUR, UTC_ZONE, instant_of, local

# So many equal distances in a row are another step, and not gaps.
SHORTEST_RUN = 12


def with_late_midnights(wall: Ints, step: int) -> Ints:
    """Some meters end a day at 00:00 under that day's own date, where others write 24:00."""
    steps_back = np.diff(wall, prepend=wall[0]) == step - DAY
    return wall + DAY * (steps_back & (wall % DAY == 0)) if step < DAY else wall


def clock_readings(instants: Ints, step: int, zone: ZoneInfo) -> Ints | None:
    """Of steps, such as days, that keep to the local clock when it changes. Otherwise None."""
    if step <= HOUR or not np.ptp(instants % step):
        return None
    wall = np.array(
        [instant_of(local(at, zone).replace(tzinfo=UTC_ZONE)) for at in instants.tolist()]
    )
    return None if np.ptp(wall % step) else wall


def instants_of(wall: Ints, zone: ZoneInfo) -> Ints:
    return np.array([instant_of(local(at, UTC_ZONE).replace(tzinfo=zone)) for at in wall.tolist()])


def longer_step(instants: Ints, step: int) -> tuple[int, int] | None:
    """Where a run of rows with a longer step begins, and that step."""
    order = np.argsort(instants)
    distances = np.diff(instants[order])
    starts = np.flatnonzero(np.diff(distances, prepend=0))
    is_run = (np.diff(starts, append=len(distances)) >= SHORTEST_RUN) & (distances[starts] > step)
    first = starts[is_run][:1]
    return (int(order[first[0]]), int(distances[first[0]])) if len(first) else None
