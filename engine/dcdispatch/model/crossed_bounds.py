"""Naming a variable whose lower bound lies above its upper one, which no solver could explain."""

import numpy as np

from dcdispatch.clock.timeline import local
from dcdispatch.common.errors import quoted, refuse
from dcdispatch.model.formulation import Formulation
from dcdispatch.model.site import Site
from dcdispatch.opf.problem import Steps

# Bounds that cross by less than this, per unit, show only rounding.
ROUNDING_PU = 1e-9


def refuse_crossed_bounds(site: Site, model: Formulation, steps: Steps) -> None:
    """Raise if a unit's keys or profiles leave one of its variables no value in some step."""
    is_crossed = steps.lower > steps.upper
    if not is_crossed.any():
        return
    is_crossed &= (steps.lower > steps.upper + ROUNDING_PU) & ~steps.missing[:, None]
    names_of_kind = {device.kind: device.names for device in site.devices}
    base_kw = model.index.circuit.base_kw
    for (kind, name), block in model.index.blocks.items():
        if not is_crossed[:, block.columns].any():
            continue
        step, place = np.argwhere(is_crossed[:, block.columns])[0]
        least = steps.lower[step, block.columns][place] * base_kw
        most = steps.upper[step, block.columns][place] * base_kw
        time = local(int(model.inputs.time[step]), site.zone)
        raise refuse(
            f"{kind.replace('_', ' ')} {quoted(names_of_kind[kind][block.units[place]])}",
            f"at {time:%Y-%m-%d %H:%M}, its {quoted(name)} would have to be at least {least:g} "
            f"and at most {most:g}.",
            "Correct the keys or the profiles that limit it.",
        )
