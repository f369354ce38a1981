"""From files to series on one grid, in four stages: `find`, `parse`, `place` and `resample`.

`reader` takes one table through them, `entries` one entry of the case, and `profiles` all of them.
"""
