# What should the site example add? Up to two more roofs of solar, and a second battery.
version: 1
name: design
base: site.yaml
start: 2026-01-01 # a whole year, so that no season is favoured; it takes a minute or two
end: 2027-01-01

# Any key of a generator or a battery may stand here, less its bus and its size.
generators:
  - name: solar
    count: 2
    buses: [cold store, office, flats]
    largest_kw: 80
    total_kw: 120
    cost_per_kw_year: 70 # the investment, spread over its life, and the upkeep
    profile: pv
    efficiency: 0.98

batteries:
  - name: store
    buses: [workshop, flats]
    largest_kwh: 400
    duration_h: 3 # it charges and discharges at up to its capacity over this
    cost_per_kwh_year: 22
    charge_efficiency: 0.96
    discharge_efficiency: 0.96
    initial_soc: 0.3
    min_soc: 0.1
    final_soc_at: horizon
    wear_cost_per_kwh: 0.02
