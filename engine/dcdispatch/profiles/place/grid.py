"""From a series' stamps to its place in time: the zone, the step, and each row's step number."""

from collections.abc import Callable
from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from dcdispatch import limits
from dcdispatch.arrays import Flags, Ints
from dcdispatch.errors import InputError, Problem, and_others, counted, quoted
from dcdispatch.timeline import DAY, HOUR, UTC_ZONE, Grid, local, show, show_duration

# A jump this long, with hardly a row beyond it, is a mistyped year.
SUSPECT_JUMP = 300 * DAY


@dataclass(frozen=True)
class Rows:
    """The rows of one series, and how to speak of them."""

    numbers: Ints
    place: Callable[[int], str]
    written: Callable[[int], str]

    def refusal(self, faulty: Ints, fault: str, remedy: str) -> InputError:
        row = int(self.numbers[faulty[0]])
        others = and_others(len(faulty), "row")
        text = f"the stamp {quoted(self.written(row))} {fault}{others}"
        return InputError(Problem(self.place(row), text, remedy))

    def __getitem__(self, chosen: Flags) -> "Rows":
        return Rows(self.numbers[chosen], self.place, self.written)


def zone_remedy(wall: int, zone: ZoneInfo) -> str:
    moment = local(wall, zone)
    offset, summer = moment.utcoffset(), moment.dst()
    hours = (
        ((offset - summer).total_seconds() / 3600)
        if offset is not None and summer is not None
        else 0
    )
    fixed = f" or Etc/GMT{-hours:+.0f} (standard time all year)" if hours and hours % 1 == 0 else ""
    return f"If the file ignores clock changes, set its `timezone` to UTC{fixed}."


def to_utc(wall: Ints, zone: ZoneInfo, rows: Rows) -> tuple[Ints, Flags]:
    """The instants of clock readings, and which readings exist at all."""
    if zone.key == "UTC":
        return wall, np.ones(len(wall), dtype=np.bool_)
    early, late = _both_readings(wall, zone)
    twice = np.flatnonzero(early < late)
    instants = early.copy()
    for night in np.unique(wall[twice] // (7 * DAY)):
        members = twice[wall[twice] // (7 * DAY) == night]
        second = _second_passes(wall, members, late[members[0]] - early[members[0]], zone, rows)
        instants[second] = late[second]
    return instants, early <= late


def _both_readings(wall: Ints, zone: ZoneInfo) -> tuple[Ints, Ints]:
    """Each reading with the offset before a clock change, and with that after it.

    They are equal away from a change, in order where it repeats an hour, and reversed where it
    skips one.
    """

    def offsets(readings: Ints, fold: int) -> Ints:
        moments = (local(at, UTC_ZONE).replace(tzinfo=zone, fold=fold) for at in readings.tolist())
        seconds = [
            offset.total_seconds() for at in moments if (offset := at.utcoffset()) is not None
        ]
        return np.array(seconds, dtype=np.int64) * 1_000_000

    days, day_of = np.unique(wall // DAY, return_inverse=True)
    before, after = offsets(days * DAY - HOUR, 0), offsets((days + 1) * DAY + HOUR, 1)
    early = wall - before[day_of]
    late = early.copy()
    near = (before != after)[day_of]
    early[near], late[near] = (wall[near] - offsets(wall[near], fold) for fold in (0, 1))
    return early, late


def _second_passes(wall: Ints, members: Ints, shift: int, zone: ZoneInfo, rows: Rows) -> list[int]:
    """Which rows of a repeated hour belong to its second pass. Only their order can tell."""
    nearby = np.flatnonzero(np.abs(wall - wall[members[0]]) < DAY)
    others = np.setdiff1d(nearby, members)
    has_before, has_after = (
        (wall[others] < wall[members[0]]).any(),
        (wall[others] > wall[members[0]]).any(),
    )
    distinct = len(np.unique(wall[members]))
    if distinct == len(members):
        step = usual_step(wall[nearby]) or shift
        if has_before and has_after and step <= shift <= distinct * step:
            fault = (
                f"is in an hour that the clock of {zone.key} shows twice, but the file has once."
            )
            raise rows.refusal(members[:1], fault, zone_remedy(int(wall[members[0]]), zone))
        return members.tolist() if has_after and not has_before else []

    moves = np.diff(wall[others])
    if (moves > 0).any() and (moves < 0).any():
        fault = (
            "is in an hour that the clock shows twice, "
            "and the rows' order does not say which is which."
        )
        raise rows.refusal(members[:1], fault, "Sort the rows by time, or give the stamps offsets.")
    in_time_order = members[::-1] if (moves < 0).any() else members
    seen, second = set[int](), []
    for member in in_time_order.tolist():
        if wall[member] in seen or wall[member] < max(seen, default=wall[member]):
            second.append(member)
        seen.add(wall[member])
    return second


def usual_step(instants: Ints) -> int | None:
    """The commonest distance between neighbours; the shortest of those, in a tie."""
    distances = np.diff(np.sort(instants))
    lengths, times = np.unique(distances[distances > 0], return_counts=True)
    return int(lengths[times.argmax()]) if len(lengths) else None


def check_repeats(instants: Ints, rows: Rows, remedy: str) -> None:
    order = np.argsort(instants, kind="stable")
    repeats = np.flatnonzero(np.diff(instants[order]) == 0)
    if len(repeats):
        first = rows.place(int(rows.numbers[order[repeats[0]]])).rpartition(", ")[2]
        raise rows.refusal(order[repeats + 1], f"is repeated; it is also in {first}.", remedy)


def fit_grid(instants: Ints, step: int, rows: Rows, zone: ZoneInfo) -> Grid:
    """The regular grid that the stamps lie on. Rows that it lacks are missing values."""
    order = np.argsort(instants)
    jumps = np.diff(instants[order], prepend=instants[order[0]])
    far = int(jumps.argmax())
    strays = order[:far] if far < len(order) - far else order[far:]
    span = int(np.ptp(instants)) // step + 1
    is_typo = jumps[far] > max(SUSPECT_JUMP, 10 * step) and len(strays) * step <= max(DAY, step)
    if is_typo or span > min(limits.STEPS, max(500_000, 100 * len(instants))):
        fault = (
            f"lies {jumps[far] / DAY:,.0f} days from the other rows, which makes {span:,} steps "
            f"of {show_duration(step)} for {counted(len(instants), 'row')}."
        )
        remedy = f"Correct its year. A profile has at most {limits.STEPS:,} steps."
        raise rows.refusal(strays[:1], fault, remedy)

    phases, times = np.unique(instants % step, return_counts=True)
    on_grid = instants % step == phases[times.argmax()]
    if not on_grid.all():
        start = show(int(instants[on_grid].min()), zone)
        fault = f"is off the grid of {show_duration(step)} steps from {start}."
        remedy = (
            "Correct the stamp or remove the row; if the steps are shorter, give the file's `step`."
        )
        if 28 * DAY <= step <= 31 * DAY:
            remedy = "Months are not of one length, so give the values by day."
        elif step > HOUR:
            remedy += " If a clock change shifted it, set the file's `timezone` to a fixed one."
        raise rows.refusal(np.flatnonzero(~on_grid), fault, remedy)
    return Grid(int(instants.min()), step, span)
