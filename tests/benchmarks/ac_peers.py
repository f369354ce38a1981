"""pandapower and power-grid-model on a feeder posed as resistive AC.

Runs in the peers' environment. Reads arrays from the .npz file named first,
and prints seconds and losses as JSON.
"""

import json
import logging
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import power_grid_model as pgm

OPF_STEPS = 24


def pandapower_opf(given):
    net = pp.create_empty_network()
    pp.create_buses(
        net, int(given["ends"].max()) + 1, given["volts"] / 1000, min_vm_pu=0.9, max_vm_pu=1.1
    )
    pp.create_lines_from_parameters(net, *given["ends"].T, 1.0, given["ohms"], 1e-9, 0.0, 1e3)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 1e3)
    pp.create_loads(net, given["load_bus"], 0.0)
    for bus in given["generator_bus"]:  # the least power in all is the least loss
        unit = pp.create_sgen(
            net, bus, 0.0, controllable=True, min_p_mw=0, max_p_mw=0, min_q_mvar=0, max_q_mvar=0
        )
        pp.create_poly_cost(net, unit, "sgen", 1e3)
    seconds, losses = [], []
    for step in range(OPF_STEPS):
        net.load["p_mw"] = given["demand"][step] / 1000
        net.sgen["max_p_mw"] = given["available"][step] / 1000
        began = time.perf_counter()
        pp.runopp(net, init="flat", calculate_voltage_angles=False)
        seconds.append(time.perf_counter() - began)
        losses.append(1000 * net.res_line.pl_mw.sum())
    return {"seconds_a_step": float(np.median(seconds)), "loss_kw": losses}


def filled(dataset, component, shape, **values):
    array = pgm.initialize_array(dataset, component, shape)
    for name, value in values.items():
        array[name] = value
    return array


def batch_power_flow(given):
    """Our dispatch is handed to it, and it is asked for nothing but the source's power."""
    power = 1000 * np.hstack([given["demand"], -given["output"]])
    buses, (a, b) = given["ends"].max() + 1, given["ends"].T
    lines, loads = buses + np.arange(len(a)), 2 * buses + len(a) + np.arange(power.shape[1])
    places = np.r_[given["load_bus"], given["generator_bus"]]
    wire = {"from_status": 1, "to_status": 1, "x1": 0, "c1": 0, "tan1": 0}
    model = pgm.PowerGridModel(
        {
            "node": filled("input", "node", buses, id=np.arange(buses), u_rated=given["volts"]),
            "line": filled(
                "input", "line", len(a), id=lines, from_node=a, to_node=b, r1=given["ohms"], **wire
            ),
            "sym_load": filled(
                "input",
                "sym_load",
                len(loads),
                id=loads,
                node=places,
                status=1,
                type=0,
                p_specified=0,
                q_specified=0,
            ),
            "source": filled(
                "input", "source", 1, id=loads[-1] + 1, node=0, status=1, u_ref=1, sk=1e15
            ),
        }
    )
    timings = []
    for method in ("iterative_current", "newton_raphson") * 3:
        began = time.perf_counter()
        result = model.calculate_power_flow(
            update_data={"sym_load": {"p_specified": power}},
            calculation_method=method,
            threading=int(given["threads"]),
            output_component_types={"source": ["p"]},
        )
        timings.append(time.perf_counter() - began)
    losses = (result["source"]["p"][:, 0] - power.sum(axis=1)) / 1000
    return {"seconds_a_step": min(timings) / len(power), "loss_kw": losses.tolist()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    arrays = dict(np.load(sys.argv[1]))
    print(
        json.dumps(
            {"pandapower": pandapower_opf(arrays), "power-grid-model": batch_power_flow(arrays)}
        )
    )
