"""What events do to the situation of a step: units are off, and parts of the site are islands."""

import numpy as np

from dcdispatch.case.wiring import Wiring
from dcdispatch.control.situation import Island, Situation
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service


def follow_events(situation: Situation, site: Site, inputs: StepInputs) -> None:
    """Take the units that are off out of one step's situation, and note its islands."""
    assert site.events is not None
    is_off = site.is_off(inputs)[0]
    passes_power_on = site.columns.services == Service.TRANSFER
    situation.demand_kw += float(situation.fixed_kw[is_off & ~passes_power_on].sum())
    for powers_kw in (situation.least_kw, situation.most_kw, situation.fixed_kw):
        powers_kw[is_off] = 0
    situation.keep_only(~is_off)

    wiring = site.events.network_in(inputs).wiring
    areas = np.array(
        [wiring.area_of(unit.bus) for device in site.devices for unit in device.listed]
    )
    for area in _island_areas(wiring, [areas[trader.column] for trader in situation.traders]):
        is_inside = areas == area
        demand_kw = -float(situation.fixed_kw[is_inside & ~passes_power_on].sum())
        if loads := site.device(Loads):
            load_is_inside = np.array([wiring.area_of(load.bus) == area for load in loads.units])
            demand_kw += float(loads.unlisted_kw_among(inputs, load_is_inside)[0])
        situation.islands.append(Island(is_inside, demand_kw))


def _island_areas(wiring: Wiring, areas_of_traders: list[int]) -> list[int]:
    """Return the live areas apart from the main site.

    The main site is all that sources supply. Without any, it is the area of the first generator
    that trades the balance, or else that of the first regulator.
    """
    live_areas = [wiring.area_of(unit.bus) for unit in wiring.regulators]
    main_areas = wiring.areas_with_a_source or set([*areas_of_traders, *live_areas][:1])
    return sorted(set(live_areas) - main_areas)
