"""The templates. Whatever is put into them is escaped, unless it is a chart."""

from dataclasses import dataclass

from jinja2 import Environment, PackageLoader, StrictUndefined

from dcdispatch.version import __version__


@dataclass(frozen=True)
class Table:
    title: str
    rows: list[list[str]]  # the first is the header
    note: str = ""
    text_columns: tuple[int, ...] = (0,)


def render(**parts: object) -> str:
    loader = PackageLoader("dcdispatch.report")
    pages = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return pages.get_template("page.html").render(version=__version__, **parts)
