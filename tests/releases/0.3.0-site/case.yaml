# With results/, what release 0.3.0 stored: one day, planned again at 21:00. Never regenerate it.
name: yard
timezone: Europe/Berlin
objective: cost
step: 1h
network: {nominal_voltage_v: 750}
lines: [{from_bus: a, to_bus: b, resistance_ohm: 0.1}]
sources: [{name: grid, bus: a, import_price: tariff, peak_price_per_kw: 0.5}]
loads: [{name: shop, bus: b, power_kw: 20}]
generators: [{name: diesel, bus: b, switchable: true, min_kw: 4, max_kw: 8, cost_per_kwh: 0.5, min_up: 5h}]
batteries: [{name: store, bus: b, capacity_kwh: 10, max_charge_kw: 2, max_discharge_kw: 2, initial_soc: 0.5}]
flexible_loads: [{name: van, bus: b, energy_kwh: 30, max_kw: 10, start: "18:00", end: "06:00"}]
profiles: [{name: tariff, by_time: [{value: 2, start: "23:00", end: "24:00"}, {value: 0.2}]}]
schedule: {at: "14:00", state_file: state.csv}
output: results
