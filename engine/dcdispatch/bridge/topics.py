"""The topics under a site's prefix."""

import hashlib
from urllib.parse import quote

from dcdispatch.case.schema import CaseData

# MQTT gives the first four a meaning. The last is escaped too, so that names stay distinct.
_RESERVED = "/+#$%"


def topic_level(name: str) -> str:
    """Return a user's name as one level of a topic. What MQTT reserves is written as in a URL."""
    return "".join(
        quote(letter, safe="") if letter in _RESERVED or not letter.isprintable() else letter
        for letter in name
    )


def short_hash(text: str) -> str:
    """Return a few hexadecimal digits that stand for this text, and are always the same."""
    return hashlib.sha256(text.encode()).hexdigest()[:12]


class Topics:
    """The topics that the bridge publishes for one case."""

    def __init__(self, case: CaseData) -> None:
        written = case.mqtt.prefix if case.mqtt else None
        self.prefix = written.rstrip("/") if written else f"dcdispatch/{topic_level(case.name)}"
        self.setpoints = f"{self.prefix}/setpoints"
        self.status = f"{self.prefix}/status"
        self.day = f"{self.prefix}/day"
        # Every broker must accept a client's name of up to 23 letters and digits.
        self.site_id = f"dcdispatch{short_hash(self.prefix)}"

    def unit(self, name: str) -> str:
        """Return the topic of one unit's set-points."""
        return f"{self.prefix}/units/{topic_level(name)}"
