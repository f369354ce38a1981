"""When a feed is tried next. This is kept on disk, so that a restart asks no sooner."""

from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, ConfigDict, ValidationError

from dcdispatch.bridge.feeds.errors import BusyServiceError, FeedError
from dcdispatch.clock.timeline import DAY, HOUR, MINUTE
from dcdispatch.common.errors import StorageError
from dcdispatch.results.transaction import replace_file

LONGEST_REQUESTED_WAIT = DAY


class FeedRecord(BaseModel):
    """What has happened to a feed so far. Times are in microseconds."""

    model_config = ConfigDict(frozen=True)

    first_started: int  # When a bridge first had this feed.
    last_try: int | None = None
    last_success: int | None = None
    error: str | None = None  # Of the last try.
    failures: int = 0  # The number of tries in a row that have failed.
    retry_delay: int | None = None  # From the last try to the next, if the last did not succeed.
    last_digest: str = ""  # A hash of the last good reply.

    def is_due(self, now: int, every: int) -> bool:
        """Return whether it is time for a try."""
        if self.last_try is None:
            return True
        # The distance counts, so that a clock which is set far back does not stop the feed.
        return abs(now - self.last_try) >= (self.retry_delay or every)

    def started(self, now: int, every: int) -> "FeedRecord":
        """Return the record of a try under way. It counts as failed, in case the bridge dies."""
        failures = self.failures + 1
        delay = min(_doubled(MINUTE, failures, HOUR), every)
        return self.model_copy(update={"last_try": now, "failures": failures, "retry_delay": delay})

    def succeeded(self, now: int, digest: str) -> "FeedRecord":
        """Return the record after the try under way has succeeded."""
        return FeedRecord(
            first_started=self.first_started, last_try=now, last_success=now, last_digest=digest
        )

    def failed(self, error: FeedError, message: str, every: int) -> "FeedRecord":
        """Return the record after the try under way has failed."""
        delay = self.retry_delay
        if isinstance(error, BusyServiceError):
            if error.is_rate_limit and error.wait is None:
                delay = _doubled(min(every, HOUR), self.failures, 6 * HOUR)
            else:
                delay = _doubled(min(every, MINUTE), self.failures, HOUR)
            delay = max(delay, min(error.wait or 0, LONGEST_REQUESTED_WAIT))
        return self.model_copy(update={"error": message, "retry_delay": delay})


def _doubled(delay: int, times: int, longest: int) -> int:
    """Return a delay that has been doubled so many times, up to the longest."""
    return min(delay << min(times, 32), longest)


def load_record(file: Path, now: int) -> FeedRecord:
    """Return the record in a file, or that of a new feed if there is no readable one."""
    with suppress(OSError, ValidationError):
        return FeedRecord.model_validate_json(file.read_bytes())
    return FeedRecord(first_started=now)


def save_record(file: Path, record: FeedRecord) -> None:
    """Write the record if possible. If the folder cannot be written, the download will say so."""
    with suppress(StorageError):
        replace_file(file, record.model_dump_json().encode())
