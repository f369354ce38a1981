"""The bills of measured sites under a tiered charge, as docs/backtests.md gives them.

`python -m tests.benchmarks.tiered_bills FOLDER [START END [SITE...]]`. The folder is that of
`measured_bills`. Each site's price on its peak is replaced by tiers on the mean of three days.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import dcdispatch

CONTROLS = ["plan", "self_consumption"]
DAYS = 3


def tiers_of(data, price_per_kw):
    """A bound at each eighth of the highest load and at twice that, each at the price of a peak."""
    bounds = np.round(data.load.max() * np.array([*range(1, 9), 16]) / 8)
    return {float(bound): float(price_per_kw * bound) for bound in bounds}


def shaving_bills(keys, data, tiers):
    """By threshold: the battery gives what is needed above it, and otherwise fills up under it."""
    store = keys["batteries"][0]
    threshold = np.array(list(tiers))
    stored = np.full(len(threshold), store["initial_soc"] * store["capacity_kwh"])
    given = []
    demand = (data.load - data.get("sun", 0)).to_numpy()
    for kw in demand:
        room = (store["capacity_kwh"] - stored) / store["charge_efficiency"]
        most = np.minimum(store["max_discharge_kw"], stored * store["discharge_efficiency"])
        power = np.clip(kw - threshold, -np.minimum(store["max_charge_kw"], room), most)
        gain = np.where(power > 0, 1 / store["discharge_efficiency"], store["charge_efficiency"])
        stored -= gain * power
        given.append(power)
    bought = pd.DataFrame(demand[:, None] - given, data.index, threshold)
    energy = data.buy @ bought.clip(lower=0) + data.sell @ bought.clip(upper=0)
    wear = store["wear_cost_per_kwh"] * np.clip(given, 0, None).sum(axis=0)
    daily_peaks = bought.clip(lower=0).resample("D").max()
    billed = daily_peaks.resample("MS").agg(lambda peaks: peaks.nlargest(DAYS).sum() / DAYS)
    fees = billed.map(lambda kw: min(fee for bound, fee in tiers.items() if kw <= bound + 1e-6))
    return energy + wear + fees.sum()


def main(folder, start="2019-02-01", end="2019-12-28", *sites):
    for site in sites or ("workshop", "steelworks"):
        keys = yaml.safe_load(Path(folder, site, "case.yaml").read_text())
        for entry in keys["profiles"]:
            entry["path"] = Path(folder, site, entry["path"])
        data = pd.read_parquet(keys["profiles"][0]["path"])
        data = (data.set_index("time") if "time" in data else data).tz_convert(keys["timezone"])
        grid = keys["sources"][0]
        tiers = tiers_of(data, grid.pop("peak_price_per_kw"))
        charge = {"name": "capacity", "source": grid["name"], "highest_days": DAYS, "tiers": tiers}
        case = dcdispatch.Case(**keys, demand_charges=[charge])
        with tempfile.TemporaryDirectory() as out:
            comparison = dcdispatch.backtest(case, out, start=start, end=end, controls=CONTROLS)
        shaving = shaving_bills(keys, data[(start <= data.index) & (data.index < end)], tiers)
        print(f"{site}, {start} to {end}, with bounds at {', '.join(f'{kw:g}' for kw in tiers)} kW")
        print(comparison[["control", "cost", "demand_cost"]].round().to_string(index=False))
        thresholds = {
            "before the start": shaving_bills(keys, data[data.index < start], tiers).idxmin(),
            "in hindsight": shaving.idxmin(),
        }
        for when, kw in thresholds.items():
            print(f"peak shaving at {kw:g} kW, the best {when}: {shaving[kw]:.0f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
