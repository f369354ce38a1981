"""Moving steps to their period's files, after new zone data has moved a local midnight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from dcdispatch.results import schema
from dcdispatch.results.folder import Folder, Piece
from dcdispatch.results.ledger import Ledger
from dcdispatch.results.schema import Tables
from dcdispatch.timeline import Grid

Refiled = tuple[str, list[Piece], Tables]


def misfiled(folder: Folder, ledger: Ledger) -> tuple[str, str] | None:
    """A period that holds steps of its neighbour, and that neighbour, in order."""
    for period in folder.periods():
        pieces = ledger.of(period)
        for instant in (pieces[0].start, pieces[-1].end - folder.marker.step_us) if pieces else ():
            if (home := folder.period_of(instant)) != period:
                return min(period, home), max(period, home)
    return None


def refiled(folder: Folder, ledger: Ledger, periods: Sequence[str]) -> Iterator[Refiled]:
    """Each period with the steps that now belong to it. Those that moved are no longer current."""
    stored = [folder.tables(period) for period in periods if ledger.of(period)]
    tables = {name: schema.joined(name, [one[name] for one in stored]) for name in schema.SCHEMAS}
    pieces = [piece for period in periods for piece in ledger.of(period)]
    steps = Grid(pieces[0].start, folder.marker.step_us, 0)
    boundary = steps.between(folder.bounds(periods[1])[0], pieces[-1].end).start
    edges = min(pieces[0].start, boundary), boundary, max(pieces[-1].end, boundary)
    for period, (start, end) in zip(periods, pairwise(edges), strict=True):
        own = [
            _cut(piece, start, end) for piece in pieces if start < piece.end and piece.start < end
        ]
        yield period, own, schema.window(tables, start, end)


def _cut(piece: Piece, start: int, end: int) -> Piece:
    if start <= piece.start and piece.end <= end:
        return piece
    return replace(piece, start=max(piece.start, start), end=min(piece.end, end), fingerprint="")
