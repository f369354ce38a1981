# The radial 85-bus feeder of Montoya, Zishan and Giral-Ramírez, Mathematics 2022, 10, 3649.
# Losses fall from 58.6975 kW (--power-flow) to 3.26358 kW.
#
# The paper takes the positive-pole loads of the feeder in Medina-Quesada, Montoya and Hernández,
# Sensors 2022, 22, 2914. Our tables are a reconstruction that was not compared with that print.
# They are confirmed by their results, which match the paper's.
version: 1
name: feeder85
network: {nominal_voltage_v: 11000, min_voltage_pu: 0.9, max_voltage_pu: 1.1}

# Any list may be a table (CSV, xlsx or Parquet) whose columns are the list's keys.
# Paths are relative to this file.
lines: feeder85/lines.csv
loads: feeder85/loads.csv

sources:
  - {name: grid, bus: 1}
generators:
  - {name: dg12, bus: 12, max_kw: 750}
  - {name: dg19, bus: 19, max_kw: 750}
  - {name: dg35, bus: 35, max_kw: 750}
  - {name: dg63, bus: 63, max_kw: 750}
