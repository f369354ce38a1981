"""Times as the bridge writes them in its files."""

from datetime import datetime
from zoneinfo import ZoneInfo

from dcdispatch.clock.timeline import SECOND, instant_of, local


def write_stamp(instant: int, zone: ZoneInfo) -> str:
    """Return the local time with its offset. It has milliseconds unless it is a whole second."""
    return local(instant, zone).isoformat(
        timespec="milliseconds" if instant % SECOND else "seconds"
    )


def read_stamp(stamp: str) -> int:
    """Return the instant of an ISO stamp with an offset. Raise `ValueError` for anything else."""
    moment = datetime.fromisoformat(stamp)
    if moment.tzinfo is None:
        raise ValueError(f"{stamp} has no offset")
    return instant_of(moment)
