# A 750 V depot: vans that charge overnight, a time-of-use tariff and a demand charge.
#
#   dcdispatch run case.yaml --end 2026-02-01   a month, with its bill
#   dcdispatch dispatch case.yaml               tomorrow's set-points
version: 1
name: depot
timezone: Europe/Berlin
objective: cost
network: {nominal_voltage_v: 750, min_voltage_pu: 0.95, max_voltage_pu: 1.05}

lines:
  - {from_bus: intake, to_bus: hall, length_m: 60, conductor_ohm_per_km: 0.125}
  - {from_bus: hall, to_bus: north yard, length_m: 150, conductor_ohm_per_km: 0.193, max_current_a: 230}
  - {from_bus: hall, to_bus: south yard, length_m: 220, conductor_ohm_per_km: 0.193, max_current_a: 230}

sources:
  - name: grid
    bus: intake
    min_kw: -50
    max_kw: 250
    efficiency: 0.97
    import_price: tariff
    export_price: 0.06
    peak_price_per_kw: 12 # for the month's highest purchase
    # A day's plan cannot see the rest of the month. Up to this, it takes the peak as paid for.
    expected_peak_kw: 70

loads:
  - {name: workshop, bus: hall, power_kw: 45, profile: works}
  - {name: office, bus: hall, power_kw: 15, profile: shops}

generators:
  - {name: roof, bus: hall, max_kw: 120, profile: pv, efficiency: 0.98}

batteries:
  - name: battery
    bus: hall
    capacity_kwh: 200
    max_charge_kw: 80
    max_discharge_kw: 80
    charge_efficiency: 0.96
    discharge_efficiency: 0.96
    min_soc: 0.1
    initial_soc: 0.5
    final_soc_at: horizon # free to be low at midnight, just before the cheap hours
    wear_cost_per_kwh: 0.02

# Each needs its energy between two times. A table file with a row for each visit works too.
flexible_loads:
  - {name: van 1, bus: north yard, energy_kwh: 65, max_kw: 22, start: "17:30", end: "06:00", days: mon-fri}
  - {name: van 2, bus: north yard, energy_kwh: 50, max_kw: 22, start: "18:00", end: "06:30", days: mon-fri}
  - {name: van 3, bus: south yard, energy_kwh: 70, max_kw: 22, start: "19:15", end: "05:30", days: mon-sat}
  - {name: lorry, bus: south yard, energy_kwh: 210, max_kw: 100, start: "20:00", end: "05:00", days: mon-fri}

profiles:
  - {path: ../profiles/year.parquet, typical_year: true}
  - name: tariff # the first rule that fits gives the price
    by_time:
      - {value: 0.34, start: "16:00", end: "20:00", days: mon-fri, months: [11, 12, 1, 2]}
      - {value: 0.26, start: "06:00", end: "22:00", days: mon-fri}
      - {value: 0.17}

solver: {look_ahead_h: 24}

schedule: {at: "14:00", days_ahead: 1, reports: [day]}
