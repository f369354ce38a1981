"""The mathematics: arrays in, arrays out. No files, clock, pandas or logging.

Everything here is per unit, and uses the symbols of docs/method.md:

v, u    a node's voltage, and its offset v - 1
g       a line's conductance
x       the power of an offer, positive into the network
price   the multiplier of a row
"""
