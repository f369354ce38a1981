# A campus at 750, 380 and 48 V, behind one rectifier, with converters as their datasheets give them.
version: 1
name: campus
timezone: Europe/Berlin
objective: cost

network: {nominal_voltage_v: 750, min_voltage_pu: 0.95, max_voltage_pu: 1.05}

# A voltage holds for all that lines join to the bus; a band, for the bus alone.
buses:
  - {name: offices, nominal_voltage_v: 380}
  - {name: server room, nominal_voltage_v: 48}
  - {name: racks, min_voltage_pu: 0.97}

lines:
  - {from_bus: intake, to_bus: labs, length_m: 160, conductor_ohm_per_km: 0.153, max_current_a: 280}
  - {from_bus: labs, to_bus: car park, length_m: 140, conductor_ohm_per_km: 0.268, max_current_a: 190}
  - {from_bus: intake, to_bus: library, length_m: 220, conductor_ohm_per_km: 0.387, max_current_a: 150}
  - {from_bus: offices, to_bus: floor 1, length_m: 45, conductor_ohm_per_km: 0.727}
  - {from_bus: floor 1, to_bus: floor 2, length_m: 40, conductor_ohm_per_km: 1.15}
  - {from_bus: server room, to_bus: racks, length_m: 8, conductor_ohm_per_km: 0.268}

# Efficiencies at shares of the rating, or the losses' three coefficients. `check` shows the fit.
# The rectifier's points are pvlib's measurements of a 333 kW inverter (BSD-3); the rest is invented.
curves:
  - {name: rectifier, efficiency_at: {10: 95.47, 20: 97.03, 30: 97.50, 50: 97.60, 75: 97.43, 100: 97.24}}
  - {name: dcdc, idle_pu: 0.004, linear_pu: 0.006, quadratic_pu: 0.016}
  - {name: solar, idle_pu: 0.002, linear_pu: 0.004, quadratic_pu: 0.008}

# A curve's rating is the unit's largest limit, unless converter_kw gives another.
sources:
  - {name: rectifier, bus: intake, min_kw: 0, max_kw: 400, curve: rectifier, import_price: retail}

# With voltage_pu, a converter holds its to_bus, and all beyond it is fed through it.
converters:
  - {name: office supply, from_bus: library, to_bus: offices, max_kw: 60, min_kw: -60, curve: dcdc, voltage_pu: 1}
  - {name: rack supply, from_bus: floor 1, to_bus: server room, max_kw: 12, curve: dcdc, voltage_pu: 1}
  - {name: office tie, from_bus: labs, to_bus: floor 2, max_kw: 15, curve: dcdc}

loads:
  - {name: labs, bus: labs, power_kw: 95, profile: works}
  - {name: library, bus: library, power_kw: 25, profile: shops}
  - {name: floor 1, bus: floor 1, power_kw: 16, profile: shops}
  - {name: floor 2, bus: floor 2, power_kw: 14, profile: shops}
  - {name: servers, bus: racks, power_kw: 8}

generators:
  - {name: carport, bus: car park, max_kw: 110, profile: pv, curve: solar}
  - {name: office roof, bus: floor 2, max_kw: 25, profile: pv, curve: solar}

batteries:
  - name: battery
    bus: labs
    capacity_kwh: 200
    max_charge_kw: 60
    max_discharge_kw: 60
    charge_efficiency: 0.98 # of the cells; the curve is in series with them
    discharge_efficiency: 0.98
    curve: dcdc
    min_soc: 0.1
    initial_soc: 0.4
    wear_cost_per_kwh: 0.02

profiles:
  - {path: ../profiles/year.parquet, typical_year: true}

schedule: {at: "14:00"}
