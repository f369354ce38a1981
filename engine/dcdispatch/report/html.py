"""The templates. Whatever is put into them is escaped, unless it is a chart."""

import re
from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape

from dcdispatch.version import __version__


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[str]]  # the first is the header
    note: str = ""
    text_columns: tuple[int, ...] = (0,)

    @classmethod
    def of(
        cls, title: str, columns: dict[str, list[str]], note: str = "", text: tuple[int, ...] = (0,)
    ) -> "Table":
        return cls(
            title, [list(columns), *map(list, zip(*columns.values(), strict=True))], note, text
        )

    @property
    def pins_first_column(self) -> bool:
        """It stays in view while the rest scrolls, unless it would cover a phone's screen."""
        return all(len(row[0]) <= 20 for row in self.rows)


def _whole_dates(text: str) -> Markup:
    """A narrow screen would break a date at its hyphens."""
    return Markup(re.sub(r"\d{4}-\d\d-\d\d", r"<time>\g<0></time>", str(escape(text))))


def render(**parts: object) -> str:
    loader = PackageLoader("dcdispatch.report")
    pages = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters["whole_dates"] = _whole_dates
    return pages.get_template("page.html").render(version=__version__, **parts)
