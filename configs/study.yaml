# Ten years on the 85-bus feeder: radial against meshed, with and without generation.
version: 1
name: feeder85-decade
base: feeder85-year.yaml # solved as it is, and the yardstick for the scenarios
start: 2026-01-01
end: 2036-01-01
load_growth_per_year: 0.02 # for the base too
large_tables: false # leave out the tables with a row for each bus and each line

scenarios:
  - name: meshed
    add: &ties
      lines:
        - {from_bus: 15, to_bus: 32, resistance_ohm: 0.52}
        - {from_bus: 16, to_bus: 23, resistance_ohm: 0.64}
        - {from_bus: 59, to_bus: 80, resistance_ohm: 0.495}
        - {from_bus: 74, to_bus: 83, resistance_ohm: 0.635}

  - name: radial, no generation
    remove: [generators.*]

  - name: meshed, no generation
    add: *ties
    remove: [generators.*]

  # A key is list.name.key. A second cable beside the line 7-8 halves its resistance.
  - name: second cable 7-8
    scale: {lines.7-8.resistance_ohm: 0.5}

  # One scenario for each value.
  - name: engine
    sweep: {generators.engine63.max_kw: [250, 1000]}
