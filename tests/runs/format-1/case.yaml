name: fixture
network:
  nominal_voltage_v: 750
  min_voltage_pu: 0.97
lines:
- from_bus: grid
  to_bus: a
  resistance_ohm: 0.1
- from_bus: a
  to_bus: b
  resistance_ohm: 0.2
sources:
- name: grid
  bus: grid
  import_price: price
  export_price: 0.02
  max_kw: 150
loads:
- name: shop
  bus: a
  power_kw: 30
  profile: load
- name: homes
  bus: b
  power_kw: 20
  profile: load
generators:
- name: roof
  bus: b
  max_kw: 40
  profile: pv
profiles:
- path: profiles.parquet
objective: cost
timezone: Europe/Berlin
batteries:
- name: store
  bus: b
  capacity_kwh: 100
  max_charge_kw: 25
  max_discharge_kw: 25
  charge_efficiency: 0.95
  discharge_efficiency: 0.95
  min_soc: 0.1
  initial_soc: 0.5
output: results
schedule:
  at: '14:00'
