"""From a case to stored results, in stages: a `job` is opened, and `solving` plans its spans.

`updating` solves what is stale and stores it, with `recording` and `narrating` beside it.
`issuing` does that for one day, and hands out its set-points.
"""
