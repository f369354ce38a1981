"""A site's demand as one figure for each step, as if it had a single bus."""

import numpy as np

from dcdispatch.common.arrays import Floats
from dcdispatch.control.vehicles import even_kw
from dcdispatch.model.devices.flexible_load import FlexibleLoads
from dcdispatch.model.devices.generator import Generators
from dcdispatch.model.devices.load import Loads
from dcdispatch.model.inputs import StepInputs
from dcdispatch.model.site import Site
from dcdispatch.model.unit_group import Service


def demand_kw(site: Site, inputs: StepInputs) -> tuple[Floats, Floats]:
    """Return, by step, the site's demand less its free generation, and its demand alone."""
    load_kw = np.zeros(len(inputs))
    if loads := site.device(Loads):
        load_kw += loads.unlisted_kw(inputs) - loads.unplanned_kw({}, inputs).sum(axis=1)
    if vehicles := site.device(FlexibleLoads):
        load_kw += even_kw(vehicles, inputs)
    for device in site.devices:
        if device.SERVICE == Service.FLEXIBLE_DEMAND:
            load_kw += device.demand_kw(inputs).sum(axis=1)
    load_kw[inputs.missing] = np.nan
    generators = site.device(Generators)
    if generators is None:
        return load_kw, load_kw
    least_kw, available_kw = generators.power_range(inputs)
    is_free = (generators.each("cost_per_kwh") <= 0) | (generators.each("curtailable") == 0)
    given_kw = np.where(is_free, available_kw, least_kw) * (generators.each("switchable") == 0)
    return load_kw - given_kw.sum(axis=1), load_kw
