# A street at ±350 V. One rectifier feeds both poles, and a balancer keeps the neutral between them.
version: 1
name: bipolar
timezone: Europe/Berlin
objective: cost

network:
  nominal_voltage_v: 350 # from each pole to the neutral, like the band
  poles: bipolar
  grounded_buses: [station]
  min_voltage_pu: 0.92
  max_voltage_pu: 1.05
  max_neutral_pu: 0.04

# conductor_ohm is one wire's. The neutral is the same, unless neutral_ohm says otherwise.
lines:
  - {from_bus: station, to_bus: corner, conductor_ohm: 0.025, max_current_a: 230}
  - {from_bus: corner, to_bus: school, conductor_ohm: 0.04, max_current_a: 150}
  - {from_bus: corner, to_bus: terrace, conductor_ohm: 0.05, max_current_a: 150}
  - {from_bus: terrace, to_bus: farm, conductor_ohm: 0.08, neutral_ohm: 0.13, max_current_a: 110}

# Each unit is on the positive pole, on the negative, or across both, at 700 V.
sources:
  - {name: rectifier, bus: station, pole: across, max_kw: 160, import_price: retail, export_price: 0.05}

# The rectifier holds only the sum of the poles, so the balancer holds one of them.
converters:
  - name: balancer
    from_bus: station
    from_pole: positive
    to_bus: station
    to_pole: negative
    min_kw: -30
    max_kw: 30
    efficiency: 0.985
    voltage_pu: 1

loads:
  - {name: shop, bus: corner, pole: positive, power_kw: 12, profile: shops}
  - {name: school, bus: school, pole: negative, power_kw: 18, profile: works}
  - {name: heat pump, bus: school, pole: across, power_kw: 30, profile: works}
  - {name: odd houses, bus: terrace, pole: positive, power_kw: 22, profile: homes}
  - {name: even houses, bus: terrace, pole: negative, power_kw: 14, profile: homes}
  - {name: farm, bus: farm, pole: positive, power_kw: 15, profile: homes}

generators:
  - {name: school roof, bus: school, pole: negative, max_kw: 20, profile: pv}
  - {name: barn roof, bus: farm, pole: positive, max_kw: 25, profile: pv}

profiles:
  - {path: ../profiles/year.parquet, typical_year: true}

schedule: {at: "14:00"}
