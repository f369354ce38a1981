"""The demand charges, which are the part of the sources that has a state.

`charge` has one charge's bill, `planning` its part of a plan, and `readings` what a measurement
means for it. `charges` joins all the charges of a site.
"""
