# Does a smaller rectifier pay? It idles less, but works nearer its rating, and may fall short.
version: 1
name: campus-study
base: campus.yaml
start: 2026-01-01
end: 2027-01-01

scenarios:
  - name: rectifier
    sweep: {sources.rectifier.max_kw: [150, 200, 250, 300]}

  # A size of 0 means without.
  - name: battery
    sweep: {batteries.battery.capacity_kwh: [0]}

  - name: without
    each_converter_out: all
