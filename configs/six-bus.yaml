# The six-bus example of Montoya, Zishan and Giral-Ramírez, Mathematics 2022, 10, 3649.
# It is the smallest complete case. Losses fall from 0.6454 kW (--power-flow) to 0.0683 kW.
version: 1
name: six-bus

network:
  nominal_voltage_v: 220 # a limit that is not given does not exist, so here is no voltage band

# The buses are those that the lines name. Resistance is the whole loop, out and back.
lines:
  - {from_bus: 1, to_bus: 2, resistance_ohm: 0.25}
  - {from_bus: 2, to_bus: 3, resistance_ohm: 0.5}
  - {from_bus: 3, to_bus: 4, resistance_ohm: 0.45}
  - {from_bus: 2, to_bus: 5, resistance_ohm: 0.35}
  - {from_bus: 3, to_bus: 6, resistance_ohm: 0.4}

# A source holds its bus at a voltage, and supplies or takes whatever is left over.
sources:
  - {name: grid, bus: 1, voltage_pu: 1.0}

# With no profiles, the case is a single step of one hour.
loads:
  - {name: load2, bus: 2, power_kw: 1.5}
  - {name: load3, bus: 3, power_kw: 1.75}
  - {name: load4, bus: 4, power_kw: 1.25}
  - {name: load5, bus: 5, power_kw: 1.35}
  - {name: load6, bus: 6, power_kw: 1.5}

# The optimiser sets each generator between zero and max_kw, for the least losses.
generators:
  - {name: dg4, bus: 4, max_kw: 2.75}
  - {name: dg6, bus: 6, max_kw: 2.75}
