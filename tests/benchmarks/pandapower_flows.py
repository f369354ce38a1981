"""pandapower's own power flow of each network that it bundles, made resistive.

It runs in the peers' environment: `python pandapower_flows.py FOLDER`. Each network's tables go
into the folder as JSON, untouched but for `controllable`, beside the losses that it finds.
"""

import copy
import inspect
import json
import logging
import sys
import warnings
from functools import partial
from pathlib import Path

import pandapower as pp
import pandas as pd
from pandapower import networks

# The power flow needs some impedance in a transformer, and converges only if that shrinks by
# degrees. The last moves losses by under 1e-5.
IMPEDANCES_PERCENT = (1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def bundled():
    for name, make in vars(networks).items():
        if inspect.isfunction(make) and make.__module__.startswith("pandapower.networks"):
            wanted = inspect.signature(make).parameters.values()
            if all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in wanted):
                yield name, make
    yield "cigre_mv with all generators", partial(networks.create_cigre_network_mv, "all")
    yield "mv_oberrhein, generating", partial(networks.mv_oberrhein, "generation")
    yield "mv_oberrhein with substations", partial(networks.mv_oberrhein, include_substations=True)
    yield "cigre_mv with a transformer off", partial(edited, networks.create_cigre_network_mv, 7)
    yield "cigre_mv with a dead spur", partial(edited, networks.create_cigre_network_mv, 6)


def edited(make, switch):
    net = make()
    net.switch.loc[switch, "closed"] = False
    return net


def resistive(net):
    net = copy.deepcopy(net)
    for _, gen in net.gen[net.gen.in_service & ~net.gen.slack].iterrows():
        pp.create_sgen(net, gen.bus, gen.p_mw, scaling=gen.scaling)
    net.gen = net.gen[net.gen.slack]
    for table in tables(net).values():
        for column in table:
            if column.startswith(("q_", "qs_", "qz_", "shift_", "va_", "pfe_", "i0_")):
                table[column] = 0.0
    net.line[["x_ohm_per_km", "c_nf_per_km", "g_us_per_km"]] = 0.0
    net.impedance[["xft_pu", "xtf_pu"]] = 0.0
    for index, line in net.line[(net.line.r_ohm_per_km == 0) & net.line.in_service].iterrows():
        pp.create_switch(net, line.from_bus, line.to_bus, "b")
        net.line = net.line.drop(index)
    return net


def tables(net):
    return {
        name: table
        for name, table in net.items()
        if isinstance(table, pd.DataFrame) and len(table) and not name.startswith(("res_", "_"))
    }


def loss_kw(net):
    try:
        for percent in IMPEDANCES_PERCENT:
            for table in (net.trafo, net.trafo3w):
                table[[column for column in table if column.startswith("vkr_")]] = percent
                table[[column for column in table if column.startswith("vk_")]] = percent
            net.trafo3w[["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"]] *= 2  # or it refuses
            start = "flat" if percent == IMPEDANCES_PERCENT[0] else "results"
            pp.runpp(net, init=start, tolerance_mva=1e-6, max_iteration=50, numba=False)
    except (
        pp.LoadflowNotConverged,
        FloatingPointError,
        RuntimeError,
    ):  # the last: a singular matrix
        return None
    return 1000 * (net.res_line.pl_mw.sum() + net.res_impedance.pl_mw.sum())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    for name, make in bundled():
        net = make()
        for table in (net.gen, net.sgen):
            table["controllable"] = False
        plain = {
            key: json.loads(table.to_json(orient="split", double_precision=15, default_handler=str))
            for key, table in tables(net).items()
        }
        found = {"tables": plain, "loss_kw": loss_kw(resistive(net))}
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(found))
