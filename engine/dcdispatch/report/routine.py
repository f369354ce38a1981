"""The reports that the scheduler writes after it has issued some days, or metered them."""

from collections.abc import Collection
from datetime import date, timedelta
from pathlib import Path

from dcdispatch.clock.timeline import next_month
from dcdispatch.report.files import write_report
from dcdispatch.results.folder import Folder
from dcdispatch.results.issued import issued_days
from dcdispatch.system.logs import log


def write_routine_reports(
    out: Path, days: Collection[date], kinds: Collection[str], now: int
) -> None:
    """Write the "day" and "month" reports that cover these days, as far as `kinds` names them.

    A month's report is rewritten as each of its days is issued.
    """
    spans: dict[str, tuple[date, date]] = {}
    if "day" in kinds:
        for day in days:
            spans[day.isoformat()] = (day, day + timedelta(days=1))
    if "month" in kinds:
        end_of_issued = issued_days(Folder.open(out))[-1] + timedelta(days=1)
        for day in days:
            spans[f"{day:%Y-%m}"] = (day.replace(day=1), min(next_month(day), end_of_issued))
    for name, (start, end) in spans.items():
        try:
            file = out / "reports" / f"{name}.html"
            write_report(Folder.open(out), start, end, file, now=now)
            log.info("report written", file=str(file))
        except Exception as error:  # The schedules are issued, and the other reports may yet work.
            log.error("report failed", period=name, reason=str(error) or repr(error))
