"""Checks of the demand charges, in the list `demand_charges` and in a source's short form."""

from collections.abc import Iterator

from dcdispatch.case.charge_keys import DemandCharge
from dcdispatch.case.origin import Finding, KeyPath
from dcdispatch.case.schema import CaseData, Source, has_measurements, origin_of, units
from dcdispatch.clock.timeline import DAY, microseconds, show_duration
from dcdispatch.common.errors import InputError, did_you_mean, listing, quoted

_MOST_DAYS_IN = {"day": 1, "month": 31, "year": 366}


def check_demand_charges(case: CaseData) -> Iterator[Finding]:
    """Yield the faults in the demand charges."""
    if case.objective != "cost":
        remedy = "Set `objective: cost`, or leave it out."
        for index, source in enumerate(case.sources):
            if source.peak_price_per_kw is not None:
                fault = "it has a demand charge, which the losses objective would ignore."
                yield ("sources", index, "peak_price_per_kw"), fault, remedy
        for index in range(len(case.demand_charges)):
            yield ("demand_charges", index), "the losses objective would ignore it.", remedy
    if not case.demand_charges:
        return
    yield from _check_names(case)
    sources = {source.name: source for source in case.sources}
    for index, charge in enumerate(case.demand_charges):
        path = ("demand_charges", index)
        yield from _check_keys(path, charge)
        if charge.source in sources:
            yield from _check_last_tier(path, charge, sources[charge.source])
        else:
            fault = f"the case has no source {quoted(charge.source)}."
            known = f"It has {listing(list(sources))}." if sources else "Add one to `sources`."
            yield (*path, "source"), fault, did_you_mean(charge.source, sources) + known


def _check_names(case: CaseData) -> Iterator[Finding]:
    """Yield a fault for each name that would not tell a charge apart in the state file.

    A charge may bear the name of its own source, and so take over from the short form.
    """
    path_of = {unit.name: path for path, unit in units(case)}
    free_names = {source.name for source in case.sources if source.peak_price_per_kw is None}
    for index, charge in enumerate(case.demand_charges):
        if charge.name == charge.source and charge.name in free_names:
            free_names.remove(charge.name)
        elif charge.name in path_of:
            place = origin_of(case).place(path_of[charge.name])
            fault = f"the name is repeated; it is also at {place}."
            remedy = "Give each unit and each demand charge a name of its own."
            yield ("demand_charges", index, "name"), fault, remedy
        path_of[charge.name] = ("demand_charges", index)


def _check_keys(path: KeyPath, charge: DemandCharge) -> Iterator[Finding]:
    """Yield the faults between the keys of one charge."""
    if charge.price_per_kw is None and charge.tiers is None:
        yield path, "it has neither price_per_kw nor tiers.", "Give one of them."
    if charge.price_per_kw is not None and charge.tiers is not None:
        remedy = "Keep one of them. If the bill has both, write two charges."
        yield (*path, "tiers"), "it has both price_per_kw and tiers.", remedy
    if charge.highest_days > _MOST_DAYS_IN[charge.period]:
        fault = f"its highest_days, {charge.highest_days}, is more than a {charge.period} has."
        yield (*path, "highest_days"), fault, "Lower it, or give a longer `period`."
    if charge.window is not None and microseconds(charge.window) > DAY:
        remedy = "Give the time that the meter averages over, such as 15min or 1h."
        yield (*path, "window"), "its window is longer than a day.", remedy


def _check_last_tier(path: KeyPath, charge: DemandCharge, source: Source) -> Iterator[Finding]:
    """Yield a fault for each power that can be billed, but that no tier has a fee for."""
    if charge.tiers is None:
        return
    last_kw = max(charge.tiers)
    powers = {
        f"the max_kw of {quoted(source.name)}": source.max_kw,
        "its min_billed_kw": charge.min_billed_kw,
    }
    for words, kw in powers.items():
        if isinstance(kw, float) and kw > last_kw:
            fault = f"its tiers end at {last_kw:g} kW, and do not reach {words}, {kw:g}."
            yield (*path, "tiers"), fault, f"Add a tier up to {kw:g} kW, or lower that key."


def check_windows(case: CaseData, step: int) -> None:
    """Refuse each window that is no multiple of the step, which only the profiles may tell."""
    problems = []
    for index, charge in enumerate(case.demand_charges):
        window = microseconds(charge.window) if charge.window else step
        if window % step:
            fault = (
                f"its window, {show_duration(window)}, is no multiple of the step, "
                f"{show_duration(step)}."
            )
            remedy = "Set a `step` that divides the window, or leave the window out to bill steps."
            path = ("demand_charges", index, "window")
            problems.append(origin_of(case).problem(path, fault, remedy))
    if problems:
        raise InputError(*problems)


def doubts_about_demand_charges(case: CaseData) -> Iterator[str]:
    """Yield a warning for each tiered charge that may cost more than it seems to."""
    origin = origin_of(case)
    limits = {source.name: source.max_kw for source in case.sources}
    plans_single_days = case.solver.horizon == "day" and not has_measurements(case)
    for index, charge in enumerate(case.demand_charges):
        if charge.tiers is None:
            continue
        path = ("demand_charges", index)
        if not isinstance(limits.get(charge.source), float):
            yield origin.doubt(
                path,
                f"its source has no fixed max_kw, so a power above {max(charge.tiers):g} kW is "
                "billed at the last tier's fee. Add any higher tier that the tariff has.",
            )
        if plans_single_days and charge.highest_days > 1 and charge.expected_kw is None:
            yield origin.doubt(
                path,
                "a plan of one day uses up a tier's room that later days need. Set expected_kw "
                f"to the bound of the tier to aim for, or set `horizon: {charge.period}`.",
            )
