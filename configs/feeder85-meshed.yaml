# The 85-bus feeder with four more lines that close loops. The feeder85 example credits the data.
# A mesh needs no setting: the loops are just more rows in the table.
version: 1
name: feeder85-meshed
network: {nominal_voltage_v: 11000, min_voltage_pu: 0.9, max_voltage_pu: 1.1}
lines: feeder85/meshed-lines.csv
loads: feeder85/loads.csv
sources:
  - {name: grid, bus: 1}

# The paper's Table 4 (2.99597 kW of losses) belongs to caps of 500 kW, not the 750 that it states.
generators:
  - {name: dg12, bus: 12, max_kw: 500}
  - {name: dg19, bus: 19, max_kw: 500}
  - {name: dg35, bus: 35, max_kw: 500}
  - {name: dg63, bus: 63, max_kw: 500}

# These are the defaults. `linearisation: paper` gives the paper's equations 12 to 17 exactly.
solver: {backend: auto, linearisation: full, tolerance_pu: 1e-10, max_iterations: 20}
