"""How the bridge is doing, as it leaves that in the results folder for `status` and the metrics."""

from dataclasses import asdict, dataclass, field
from pathlib import Path

from dcdispatch.case.values import Zone
from dcdispatch.clock.timeline import MINUTE, show
from dcdispatch.clock.zones import zone_named
from dcdispatch.results.issued import iso_time
from dcdispatch.results.records import read_record
from dcdispatch.results.transaction import as_json, replace_file

FILE = "bridge.json"
WRITTEN_EVERY = MINUTE
SILENT_AFTER = 3 * WRITTEN_EVERY


@dataclass(frozen=True)
class PassedOver:
    """The messages of one input that gave no reading, for one cause. `reason` is of the first."""

    topic: str
    cause: str
    reason: str
    count: int


@dataclass(frozen=True)
class FeedHealth:
    """How one feed is doing. Times are instants."""

    name: str  # Its host and its folder's name. It is distinct, and safe in a label or a log.
    last_success: int | None
    error: str | None  # Why the last try failed, with the cure. It is None if that try worked.
    overdue_at: int  # By then, a feed that works will have succeeded again.


@dataclass(frozen=True)
class FeedStatus:
    """One feed in `status --json`."""

    name: str
    last_success: str | None
    error: str | None  # of the last try
    is_overdue: bool


@dataclass(frozen=True)
class BridgeStatus:
    """The bridge in `status --json`. `BridgeHealth` explains the fields that both have."""

    last_seen: str
    is_running: bool
    was_run_once: bool
    is_connected: bool | None
    faults: list[str]  # Each of these needs the operator.
    rule_reason: str | None
    readings: int
    silent_topics: list[str]
    passed_over: list[PassedOver]
    feeds: list[FeedStatus]


@dataclass(frozen=True)
class BridgeHealth:
    """The content of bridge.json. Times are instants, and counts are since the bridge started."""

    name: str
    timezone: Zone
    last_seen: int
    is_running: bool
    was_run_once: bool  # It was run with --once, so nobody expects it to go on.
    is_connected: bool | None  # None if the case has no broker
    errors: list[str] = field(default_factory=list)
    rule_reason: str | None = None  # why the control rule is not being applied
    readings: int = 0
    silent_topics: list[str] = field(default_factory=list)
    passed_over: list[PassedOver] = field(default_factory=list)
    feeds: list[FeedHealth] = field(default_factory=list)

    def status(self, now: int) -> BridgeStatus:
        """Return what this record means at the time `now`."""
        zone = zone_named(self.timezone)
        is_alive = self.is_running and now - self.last_seen <= SILENT_AFTER
        failing = [feed for feed in self.feeds if feed.error and now > feed.overdue_at]
        faults = [
            *self.errors,
            *(f"The feed {feed.name} keeps failing: {feed.error}" for feed in failing),
        ]
        if not (is_alive or self.was_run_once):
            faults = [
                f"The bridge has not run since {show(self.last_seen, zone)}. Start it, or delete "
                f"{FILE} in the results folder if the site no longer has one."
            ]
        return BridgeStatus(
            last_seen=iso_time(self.last_seen, zone),
            is_running=is_alive,
            was_run_once=self.was_run_once,
            is_connected=self.is_connected and (is_alive or self.was_run_once),
            faults=faults,
            rule_reason=self.rule_reason,
            readings=self.readings,
            silent_topics=self.silent_topics,
            passed_over=self.passed_over,
            feeds=[
                FeedStatus(
                    name=feed.name,
                    last_success=iso_time(feed.last_success, zone) if feed.last_success else None,
                    error=feed.error,
                    is_overdue=feed in failing,
                )
                for feed in self.feeds
            ],
        )


def read_bridge_health(out: Path) -> BridgeHealth | None:
    """Return what a bridge left in a results folder, if one has run there."""
    return read_record(out, FILE, BridgeHealth) if out.is_dir() else None


def write_bridge_health(out: Path, health: BridgeHealth) -> None:
    """Replace the bridge's record in a results folder."""
    replace_file(out / FILE, as_json(asdict(health)))
