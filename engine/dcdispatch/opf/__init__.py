"""The mathematics: arrays in, arrays out. No files, clock, pandas, logging or devices.

Everything here is per unit, and uses the symbols of docs/method.md:

v, u    a node's voltage, and its offset v - 1
g       a line's conductance
x       a variable; where it enters a balance, a power that is positive into the network
dual    the multiplier of a constraint: what one more unit of its demand would cost
"""
