"""A number with several lanes, which the processor works on at once.

numba does not vectorise such short loops by itself, so this gives it LLVM's vector type. A table
whose fields are arrays of `WIDTH` floats is used lane by lane as it is, and whole through `wide`.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, overload, register_model

from dcdispatch.opf.kernel.jit import IS_COMPILED, by_value

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

Emit = Callable[..., Any]


class _LanesType(types.Type):
    pass


class _WideRecord(types.Record):
    @property
    def dtype(self) -> np.dtype[np.void]:
        return np.dtype((np.void, self.size))


_LANES = _LanesType("lanes")
# These come without types.
_models: Any = models
_intrinsic: Any = intrinsic
_overload: Any = overload
_register_model: Any = register_model
_register_model(_WideRecord)(models.RecordModel)
_register_model(_LanesType)(lambda manager, kind: _models.PrimitiveModel(manager, kind, _VECTOR))


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    number, vector = context.cast(builder, value, kind, types.float64), ir.Constant(_VECTOR, None)
    for lane in range(WIDTH):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _binary(emit: Emit) -> Any:
    """An operation on two numbers, either of which may be the same in all lanes."""

    def typed(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pairs = zip(values, (a, b), strict=True)
            return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

        return _LANES(a, b), generate

    return _intrinsic(typed)


def _teach(name: str, instruction: str) -> None:
    operation = _binary(
        lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])
    )

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        return (lambda a, b: operation(a, b)) if _LANES in (a, b) else None  # noqa: PLW0108

    for plain_or_in_place in (name, f"i{name}"):
        _overload(
            getattr(operator, plain_or_in_place), jit_options={"_nrt": False, "forceinline": True}
        )(choose)


for _names in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _teach(*_names)

# Where the second is NaN, the first is taken.
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", b, a), b, a))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


def _everywhere(_: Any, number: Any) -> Any:
    return _LANES(number), lambda context, builder, _, given: _as_vector(
        context, builder, given[0], number
    )


def _lane_of(_: Any, lanes: Any, index: Any) -> Any:
    return types.float64(lanes, index), lambda _, builder, __, given: builder.extract_element(
        *given
    )


def _wide(_: Any, table: Any) -> Any:
    fields: Any = [
        (name, {"type": _LANES, "offset": field.offset})
        for name, field in table.dtype.fields.items()
    ]
    whole = table.copy(dtype=_WideRecord(fields, table.dtype.size, aligned=False))
    return whole(table), lambda _, __, ___, given: given[0]


everywhere, lane_of, wide = map(_intrinsic, (_everywhere, _lane_of, _wide))

if not IS_COMPILED:
    larger, smaller, lane_of = np.fmax, np.fmin, operator.getitem
    everywhere, wide = partial(np.full, WIDTH), by_value
