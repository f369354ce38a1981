"""Which steps a folder holds, what they were solved from, and the charge that they left."""

from bisect import insort
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dcdispatch.results import columns, schema
from dcdispatch.results.folder import Charges, Folder, Piece


class Ledger:
    """It runs ahead of the files: a piece is noted as soon as it is solved."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._periods = folder.periods()
        self._pieces: dict[str, list[Piece]] = {}

    def of(self, period: str) -> list[Piece]:
        if period not in self._pieces:
            pieces = self._folder.pieces(period)
            if pieces and self._folder.altered_tables(period):
                pieces = [replace(piece, fingerprint="") for piece in pieces]
            self._pieces[period] = pieces
        return self._pieces[period]

    def __iter__(self) -> Iterator[Piece]:
        return (piece for period in self._periods for piece in self.of(period))

    def at(self, instant: int) -> Piece | None:
        pieces = self.of(self._folder.period_of(instant))
        return next((piece for piece in pieces if piece.start <= instant < piece.end), None)

    def after(self, instant: int) -> Piece | None:
        """The first piece that starts at or after the instant."""
        periods = (p for p in self._periods if p >= self._folder.period_of(instant))
        return next((p for period in periods for p in self.of(period) if p.start >= instant), None)

    def before(self, instant: int) -> Piece | None:
        """The last piece that starts before the instant."""
        periods = (p for p in reversed(self._periods) if p <= self._folder.period_of(instant))
        return next(
            (p for period in periods for p in self.of(period)[::-1] if p.start < instant), None
        )

    def note(self, new: Piece) -> None:
        period = self._folder.period_of(new.start)
        kept = [new]
        for old in self.of(period):
            if old.end <= new.start or new.end <= old.start:
                kept.append(old)
                continue
            if old.start < new.start:
                kept.append(replace(old, end=new.start, fingerprint="", end_soc=new.start_soc))
            if new.end < old.end:
                kept.append(
                    replace(old, start=new.end, fingerprint="", start_soc={}, measured_soc={})
                )
        self._pieces[period] = sorted(kept, key=lambda piece: piece.start)
        if period not in self._periods:
            insort(self._periods, period)

    def replace_period(self, period: str, pieces: list[Piece]) -> None:
        self._pieces[period] = []
        for piece in pieces:
            self.note(piece)

    def charges_at(self, instant: int) -> Charges:
        """The last charge known before the instant. Across a gap it is taken as unchanged."""
        piece = self.before(instant)
        if piece is None or piece.end <= instant:
            return piece.end_soc if piece else {}
        stored = self._folder.read("dispatch", self._folder.period_of(piece.start))
        rows = schema.between(stored, piece.start, instant)
        charges = zip(
            columns.texts(rows, "unit"), columns.values(rows, "soc").tolist(), strict=True
        )
        return piece.start_soc | {name: soc for name, soc in charges if not np.isnan(soc)}
