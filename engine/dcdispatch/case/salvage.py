"""What can still be read of a faulty case, so that its other faults are found in the same pass."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel, ValidationError

from dcdispatch.case.key_tags import KeyTag
from dcdispatch.case.messages import errors_of
from dcdispatch.case.origin import KeyPath
from dcdispatch.case.schema import CaseData, list_keys_with

# Nothing in a case is nested more deeply than this, apart from what is copied as it is.
_DEEPEST_COPY = 4
# A repair can uncover another fault: a key that was dropped may then be missing.
_MOST_VALIDATIONS = 4
# These values stand in for required keys that cannot be read. Any other key gets the number 1.
_STAND_INS: dict[str, Any] = {
    "network": {"nominal_voltage_v": 1},
    "set": {"?": 1},
    **dict.fromkeys(("at", *list_keys_with(KeyTag.STAMP)), "00:00"),
    **dict.fromkeys(("name", *list_keys_with(KeyTag.BUS)), "?"),
}
_EVENT_STAND_INS = {"start": "2000-01-01", "end": "2000-01-01"}  # A time of day is no stamp.


def plain_copy(value: Any, depth: int = 0) -> Any:
    """Return a copy made of plain lists and mappings, without the keys that have no value."""
    if isinstance(value, BaseModel):
        value = {key: getattr(value, key) for key in value.model_fields_set}
    if depth < _DEEPEST_COPY and isinstance(value, Mapping):
        # A key that is no identifier stays, because it is often what a decimal comma left behind.
        return {
            str(key): plain_copy(item, depth + 1)
            for key, item in value.items()
            if item is not None or not str(key).isidentifier()
        }
    if depth < _DEEPEST_COPY and isinstance(value, list | tuple):
        return [plain_copy(item, depth + 1) for item in value]
    return value.copy() if is_data_frame(value) else value


def is_data_frame(value: object) -> bool:
    """Return whether a value is a DataFrame. pandas is slow to import, so it is not asked."""
    return hasattr(value, "columns") and hasattr(value, "index")


def salvage_case(values: dict[str, Any]) -> CaseData | None:
    """Return the case with each faulty value dropped or replaced, or None if that fails."""
    values = plain_copy(values)
    for _ in range(_MOST_VALIDATIONS):
        try:
            return CaseData.model_validate(values)
        except ValidationError as failure:
            for error in errors_of(failure):
                _repair(values, tuple(error["loc"]), is_missing=error["type"] == "missing")
    return None


def _repair(values: dict[str, Any], path: KeyPath, is_missing: bool) -> None:
    """Drop the faulty value at this path, or put a stand-in there if the case needs one."""
    # A fault within a key's value spoils all of it, so the path is cut at that key.
    is_in_a_list = len(path) > 1 and isinstance(path[1], int)
    *outer_keys, key = path[:3] if is_in_a_list else path[:2]
    container: Any = values
    for outer_key in outer_keys:
        container = container[outer_key]
    if isinstance(container, list):
        container[int(key)] = {}
    elif is_missing or key == "resistance_ohm":  # Without that, a line would be taken as a link.
        stand_ins = _STAND_INS | _EVENT_STAND_INS if path[0] == "events" else _STAND_INS
        container[key] = plain_copy(stand_ins.get(str(key), 1))
    else:
        container.pop(key, None)
