"""When a plan is good enough for a search to stop."""

from dcdispatch.opf.problem import GAP_FLOOR, LIMIT_TOLERANCE, Settings, Solution


def is_within_gap(settings: Settings, plan: Solution, bound: float) -> bool:
    """Return whether the plan's objective is within the target gap of this bound."""
    return bool(plan.objective[0] - bound <= allowed_gap(settings, plan))


def allowed_gap(settings: Settings, plan: Solution) -> float:
    """Return how far this plan's objective may lie above the bound."""
    size = max(abs(plan.objective[0]), GAP_FLOOR)
    return float(max(settings.target_gap * size, 1e-7 * len(plan)))


def keeps_limits(plan: Solution) -> bool:
    """Return whether the plan breaks no limit and misses no soft constraint."""
    return bool(plan.violation[0] <= LIMIT_TOLERANCE)
