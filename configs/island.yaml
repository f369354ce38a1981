# A 380 V island. It has no source: the battery holds the voltage.
# When sun, wind, charge and diesel fall short, loads are shed, the cheapest first.
version: 1
name: island
timezone: Europe/Berlin
objective: cost # shedding needs the cost objective
network: {nominal_voltage_v: 380, min_voltage_pu: 0.92, max_voltage_pu: 1.08}

lines:
  - {from_bus: power house, to_bus: village, resistance_ohm: 0.12}
  - {from_bus: village, to_bus: clinic, resistance_ohm: 0.15}
  - {from_bus: power house, to_bus: harbour, resistance_ohm: 0.2}
  - {from_bus: harbour, to_bus: headland, resistance_ohm: 0.25}

# Only a load with a shed cost may be shed. `model` says how demand follows the voltage.
loads:
  - {name: clinic, bus: clinic, power_kw: 3}
  - {name: homes, bus: village, power_kw: 20, profile: homes, shed_cost_per_kwh: 4}
  - {name: ice plant, bus: harbour, power_kw: 12, profile: works, shed_cost_per_kwh: 1.5}
  - {name: water heaters, bus: village, power_kw: 5, profile: homes, model: resistance, shed_cost_per_kwh: 0.6}

generators:
  - {name: solar, bus: power house, max_kw: 60, profile: pv}
  - {name: turbine, bus: headland, max_kw: 25, profile: wind}
  - name: diesel
    bus: power house
    switchable: true # off, or between min_kw and max_kw
    min_kw: 6
    max_kw: 18
    cost_per_kwh: 0.38
    running_cost_per_h: 1.2
    start_cost: 2
    min_up: 2h

batteries:
  - name: battery
    bus: power house
    voltage_pu: 1.0 # this makes it hold its bus, and take up the balance
    capacity_kwh: 160
    max_charge_kw: 40
    max_discharge_kw: 40
    charge_efficiency: 0.95
    discharge_efficiency: 0.95
    min_soc: 0.15
    initial_soc: 0.4
    wear_cost_per_kwh: 0.03
    # What a kWh left at the end is worth: about the fuel that it saves, and less than any shedding.
    stored_value_per_kwh: 0.35

profiles:
  - {path: ../profiles/year.parquet, typical_year: true}

# Plan 12 hours past midnight, so that a windy evening charges for a still morning.
solver: {look_ahead_h: 12}
