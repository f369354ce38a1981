"""pydantic's errors, put into words that name the value and the cure."""

from collections.abc import Collection

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from dcdispatch.case.origin import KeyPath, Origin, last_key
from dcdispatch.case.values import UnreadableError
from dcdispatch.common.errors import Problem, did_you_mean, quoted

# For each type of error about a bound, this gives pydantic's name of the bound and our words.
_BOUNDS = {
    "greater_than": ("gt", "above"),
    "greater_than_equal": ("ge", "at least"),
    "less_than_equal": ("le", "at most"),
}
_A_NUMBER = ("is not a number", "Write a plain number with a decimal point, and no unit.")
_A_WHOLE_NUMBER = ("is not a whole number", "Write a whole number.")
_A_FLAG = ("is neither true nor false", "Write true or false.")
_A_MAPPING = (
    "is not a mapping of keys",
    "Write `key: value` pairs, with a space after each colon.",
)
# For each other type of error, this gives the fault and the remedy.
_WORDING = {
    "float_parsing": _A_NUMBER,
    "float_type": _A_NUMBER,
    "int_parsing": _A_WHOLE_NUMBER,
    "int_type": _A_WHOLE_NUMBER,
    "int_from_float": _A_WHOLE_NUMBER,
    "bool_parsing": _A_FLAG,
    "bool_type": _A_FLAG,
    "model_type": _A_MAPPING,
    "dict_type": _A_MAPPING,
    "finite_number": ("is not a finite number", "Write a number; for no limit, leave the key out."),
    "tuple_type": ("is not a list", "Begin each item with a dash."),
    "too_long": ("has too many entries", "Leave some out."),
    "too_short": ("is empty", "Give at least one."),
    "string_too_short": ("is empty", "Give a name."),
    "path_type": ("is not a path", "Give the path of one file."),
    "string_type": ("is not text", "Write one name, in quotes if need be."),
}


def errors_of(failure: ValidationError) -> list[ErrorDetails]:
    """Return the errors of a failed validation that the user should hear of.

    pydantic also calls a list too short when one of its items is faulty. That is left out.
    """
    errors = failure.errors(include_url=False)
    return [error for error in errors if error["type"] != "too_short" or not error["input"]]


def explain(error: ErrorDetails, origin: Origin, keys: Collection[str]) -> Problem:
    """Return one of pydantic's errors as a problem, with its place, its fault and its remedy.

    `keys` are all those that are allowed in the section at fault.
    """
    path: KeyPath = tuple(error["loc"])
    if error["type"] == "missing":
        return _missing_key(path, origin)
    if error["type"] == "extra_forbidden":
        return _unknown_key(path, origin, keys)
    fault, remedy = fault_and_remedy(error)
    if path[:1] == ("feeds",) and last_key(path) != "every":  # The value may hold a secret.
        subject = "a header" if len(path) > 3 else last_key(path[-1:]) or "it"
        return origin.problem(path, f"{subject} {fault}.", remedy)
    subject = quoted(error["input"])
    is_whole_element = len(path) == 2 and isinstance(path[1], int)
    if not is_whole_element:
        subject = f"{last_key(path)} {subject}"
    return origin.problem(path, f"{subject} {fault}.", remedy)


def _missing_key(path: KeyPath, origin: Origin) -> Problem:
    """Return the problem that the key at this path is required, but not given."""
    key = path[-1]
    row = origin.rows.get(path[:2])
    remedy = "Add it."
    if row is not None and key in row.headers:
        remedy = f"Fill the cell, or give {key} in `defaults` for the rows that lack it."
    return origin.problem(path, f"{quoted(key)} is missing.", remedy)


def _unknown_key(path: KeyPath, origin: Origin, keys: Collection[str]) -> Problem:
    """Return the problem that the key at this path is none of `keys`, with its likely cause."""
    key = str(path[-1])
    if path[0] == "feeds" and not key.replace("_", "").isalpha():  # It may be a part of a URL.
        remedy = "Put the url in quotes, and a space after each key's colon."
        return origin.problem(path, "it has text that belongs to no key.", remedy)
    if key[:1].isdigit():
        remedy = "If this is the end of a number, write a decimal point, not a comma."
    elif ":" in key:
        remedy = "Put a space after the colon."
    else:
        remedy = did_you_mean(key, keys).strip() or f"The keys here are {', '.join(keys)}."
    return origin.problem(path, f"the key {quoted(key)} is unknown.", remedy)


def fault_and_remedy(error: ErrorDetails) -> tuple[str, str]:
    """Return what is wrong with a value, as in "is negative", and how to mend it."""
    context = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, UnreadableError):
        return cause.fault, cause.remedy
    if error["type"] in _BOUNDS:
        bound_name, relation = _BOUNDS[error["type"]]
        bound = context[bound_name]
        is_negative = bound_name == "ge" and bound == 0
        fault = "is negative" if is_negative else f"is not {relation} {bound:g}"
        return fault, f"Make it {relation} {bound:g}."
    if error["type"] == "literal_error":
        expected = str(context["expected"])  # It reads like "'day', 'month' or 'year'".
        choices = expected.split("'")[1::2]
        suggestion = did_you_mean(str(error["input"]), choices)
        return "is not a choice here", f"{suggestion}Use {expected}."
    return _WORDING.get(error["type"], ("cannot be used", f"{error['msg']}."))
