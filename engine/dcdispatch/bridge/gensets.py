"""What the live rule remembers of the gensets, so that it does not switch them to and fro."""

from dataclasses import dataclass

import numpy as np

from dcdispatch.case.schema import Generator
from dcdispatch.clock.timeline import HOUR, MINUTE, microseconds
from dcdispatch.common.arrays import Floats
from dcdispatch.common.state import State
from dcdispatch.control.commands import Commands
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.switches import ON, TIME_LEFT
from dcdispatch.model.site import Site

# A genset stays on, or off, for at least this long, even if the case gives no min_up or min_down.
SHORTEST_SPELL = 5 * MINUTE

# The start of a step, and the number of the revision that is in force in it.
Occasion = tuple[str | None, int | None]


@dataclass
class _Spell:
    """A time in which a genset is on, or off."""

    is_on: bool
    free_from: int  # Until this instant it may not be switched.
    decided_for: Occasion  # the last time that the rule was free to decide that


class GensetMemory:
    """The gensets' last starts and stops, as the bridge commanded them."""

    def __init__(self) -> None:
        self._spells: dict[str, _Spell] = {}

    def state(self, now: int) -> State:
        """Return which gensets run, and how long each must stay as it is."""
        spells = self._spells.items()
        return {
            ON.name: {name: float(spell.is_on) for name, spell in spells},
            TIME_LEFT: {name: max(spell.free_from - now, 0) / HOUR for name, spell in spells},
        }

    def keep_running(self, site: Site, commands: Commands, occasion: Occasion) -> None:
        """Change the commands so that a run which the rule has begun lasts for its whole step.

        A backtest also decides once for each step. Only a new revision decides again. An unplanned
        run is loaded fully.
        """
        for column, genset in _gensets(site):
            spell = self._spells.get(genset.name)
            if spell and spell.is_on and spell.decided_for == occasion:
                commands.skip_above_soc[0, column] = np.nan
                if not commands.power_kw[0, column] > 0:
                    commands.power_kw[0, column] = genset.max_kw

    def note(self, site: Site, power_kw: Floats, occasion: Occasion, now: int) -> None:
        """Remember what the gensets are told now."""
        for column, genset in _gensets(site):
            is_on = bool(power_kw[column] > 0)
            spell = self._spells.setdefault(genset.name, _Spell(is_on, now, occasion))
            if is_on != spell.is_on:
                least = genset.min_up if is_on else genset.min_down
                free_from = now + max(microseconds(least) if least else 0, SHORTEST_SPELL)
                self._spells[genset.name] = _Spell(is_on, free_from, occasion)
            elif now >= spell.free_from:
                spell.decided_for = occasion


def _gensets(site: Site) -> list[tuple[int, Generator]]:
    """Return each switchable generator, with its place among the listed units."""
    generators = site.device(Generators)
    if generators is None:
        return []
    first_column = site.columns.of_powers[generators.kind].start
    return [(first_column + i, generators.units[i]) for i in generators.stateful.tolist()]
