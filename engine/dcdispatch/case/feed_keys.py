"""The keys of an entry of `feeds`, and the placeholders in its URL and headers."""

import re
from datetime import timedelta
from pathlib import Path
from typing import Annotated

from pydantic import BeforeValidator, Field

from dcdispatch.case.values import Duration, Section, as_name

# In a folder the later name wins, so downloads get names that come after those of other files.
DOWNLOAD_PREFIX = "zz-feed-"
DOWNLOAD_SUFFIXES = (".json", ".csv", ".xlsx", ".parquet", ".zip")

PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
# These two match the text between a placeholder's braces.
VARIABLE = re.compile(r"env:(?P<name>[A-Za-z_][A-Za-z0-9_]*)")
DATE = re.compile(
    r"(?P<day>yesterday|today|tomorrow)(?P<offset>[+-][0-9]{1,3})?"
    r"(?::(?P<format>unix|unix_ms|[^%]*(?:%[YymdjHMSz][^%]*)+))?"
)
_DAYS_FROM_TODAY = {"yesterday": -1, "today": 0, "tomorrow": 1}
_NAME_OF_A_SECRET = re.compile(r"key|token|secret|passw|auth|signature|appid", re.IGNORECASE)

TrimmedText = Annotated[str, BeforeValidator(as_name)]


class Feed(Section):
    """A web address from which the bridge downloads a profile's file, again and again."""

    url: TrimmedText = Field(repr=False)
    into: Path
    every: Duration = timedelta(hours=1)
    headers: dict[str, TrimmedText] = Field(default_factory=dict, repr=False)

    def written_secrets(self) -> list[str]:
        """Return the values of the parameters and headers that seem to spell out a secret."""
        query = self.url.partition("?")[2]
        settings = [*re.findall(r"([^&=]+)=([^&#]*)", query), *self.headers.items()]
        return [
            value
            for name, value in settings
            if _NAME_OF_A_SECRET.search(name) and value and not PLACEHOLDER.search(value)
        ]


def days_from_today(date: re.Match[str]) -> int:
    """Return how many days after today the day is that a match of `DATE` stands for."""
    return _DAYS_FROM_TODAY[date["day"]] + int(date["offset"] or 0)
