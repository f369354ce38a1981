# The 85-bus feeder over a synthetic year. The feeder85 example credits the network's data.
version: 1
name: feeder85-year
timezone: Europe/Berlin # days, months and the times that you type are local to this zone
network: {nominal_voltage_v: 11000, min_voltage_pu: 0.9, max_voltage_pu: 1.1}
lines: feeder85/lines.csv

# Each load names a profile. Its demand in a step is power_kw times the profile's value.
loads: feeder85/profiled-loads.csv

sources:
  - {name: grid, bus: 1}

# A generator has max_kw times its profile available, and may be curtailed below that.
generators:
  - {name: solar12, bus: 12, max_kw: 750, profile: pv}
  - {name: wind19, bus: 19, max_kw: 750, profile: wind}
  - {name: solar35, bus: 35, max_kw: 750, profile: pv}
  - {name: engine63, bus: 63, max_kw: 750} # no profile, so always available

# A `time` column, and one column for each profile. The step's length comes from the stamps.
profiles:
  - path: ../profiles/year.parquet
    typical_year: true # it holds 2026, but may stand for any year that --start and --end name
