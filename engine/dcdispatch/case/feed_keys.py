"""The keys of an entry of `feeds`."""

from datetime import timedelta
from pathlib import Path

from dcdispatch.case.values import Duration, Section


class Feed(Section):
    """A web address from which the bridge downloads a profile's file, again and again."""

    url: str
    into: Path
    every: Duration = timedelta(hours=1)
