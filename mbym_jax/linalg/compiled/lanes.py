"""A Numba number with one *lane* for each of several matrices, held in a vector register.

The loops are bound by their indices and branches, so matrices that share a pattern cost little more than one does.
A single lane is a plain float.
"""

import math
import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model, type_callable

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)
WIDEST = 8


def width_of(lanes: int) -> int:
    """The floats that a number takes in a packed array. Those beyond its lanes hold nothing of use."""
    return lanes if lanes <= 2 else 4 * math.ceil(lanes / 4)


def batches_of(lanes: int) -> tuple[int, int]:
    """The batches that so many lanes are worked in, and the lanes of each. The last may overlap the one before it.

    A wider batch outgrows the processor's cache on a large map, and takes far longer to compile.
    """
    each = lanes if lanes <= WIDEST else 4 if lanes <= 12 else WIDEST
    return math.ceil(lanes / each), each


class _Number(types.Type):
    """A float converts to it, by filling every lane."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"lanes{lanes}")

    def can_convert_from(self, typing: Any, other: Any) -> Any:
        return Conversion.safe if other == types.float64 else None


class _Packed(types.Type):
    """A pointer to numbers."""

    def __init__(self, lanes: int) -> None:
        self.number = _Number(lanes)
        super().__init__(f"packed{lanes}")


def _vector(number: _Number) -> ir.VectorType:
    return ir.VectorType(_DOUBLE, width_of(number.lanes))


register_model(_Number)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind)))
register_model(_Packed)(lambda manager, kind: models.PrimitiveModel(manager, kind, _vector(kind.number).as_pointer()))


def _joined(builder: Any, number: _Number, values: list[Any]) -> Any:
    """The last value fills the padding, which zeros would turn to NaN."""
    vector = _vector(number)(None)
    for at in range(width_of(number.lanes)):
        vector = builder.insert_element(vector, values[min(at, len(values) - 1)], _INDEX(at))
    return vector


lower_cast(types.float64, _Number)(lambda context, builder, source, number, value: _joined(builder, number, [value]))


def _define_operator(instruction: str, function: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        number = next((kind for kind in (left, right) if isinstance(kind, _Number)), None)
        return number and number(number, number)

    type_callable(function)(lambda context: typer)
    lower_builtin(function, _Number, _Number)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


def _define_function(function: Any) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0].type
        name = f"llvm.{function.__name__}.v{vector.count}f64"
        return builder.call(
            cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name), values
        )

    type_callable(function)(lambda context: lambda x: x if isinstance(x, _Number) else None)
    lower_builtin(function, _Number)(lower)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(_instruction, getattr(operator, _name))
    _define_operator(_instruction, getattr(operator, f"i{_name}"))
_define_function(math.sqrt)
_define_function(math.log)


@type_callable(operator.getitem)
def _type_get(context: Any) -> Any:
    return lambda array, at: array.number(array, types.intp) if isinstance(array, _Packed) else None


@type_callable(operator.setitem)
def _type_set(context: Any) -> Any:
    return lambda array, at, value: types.none(array, types.intp, array.number) if isinstance(array, _Packed) else None


def _address(builder: Any, array: Any, at: Any) -> Any:
    """Counted in floats, since LLVM would round the step between vectors up to a power of two."""
    floats = builder.bitcast(array, _DOUBLE.as_pointer())
    return builder.bitcast(builder.gep(floats, [builder.mul(at, at.type(array.type.pointee.count))]), array.type)


@lower_builtin(operator.getitem, _Packed, types.intp)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(builder, *values), align=8)


@lower_builtin(operator.setitem, _Packed, types.intp, _Number)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(builder, *values[:2]), align=8)
    return context.get_dummy_value()


@intrinsic(prefer_literal=True)
def packed(typing: Any, floats: Any, lanes: Any) -> Any:
    """``floats`` ``(item, width)`` as an array of numbers. ``lanes`` is a constant."""
    kind = floats if lanes.literal_value == 1 else _Packed(lanes.literal_value)
    return kind(floats, lanes), lambda context, builder, _, values: builder.bitcast(
        values[0], context.get_value_type(kind)
    )


@intrinsic
def beyond(typing: Any, array: Any, count: Any) -> Any:
    """``array[count:]``, of floats or of numbers."""

    def shift(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _address(builder, *values) if isinstance(array, _Packed) else builder.gep(values[0], [values[1]])

    return array(array, types.intp), shift


def _cells(builder: Any, lanes: int, floats: Any, length: Any, at: Any) -> list[Any]:
    return [builder.gep(floats, [builder.add(builder.mul(length, length.type(lane)), at)]) for lane in range(lanes)]


@intrinsic(prefer_literal=True)
def gather(typing: Any, floats: Any, length: Any, at: Any, lanes: Any) -> Any:
    """The number ``floats[:, at]``, of ``floats`` ``(lanes, length)``. ``lanes`` is a constant."""
    count = lanes.literal_value
    number = types.float64 if count == 1 else _Number(count)

    def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(cell) for cell in _cells(builder, count, *values[:3])]
        return parts[0] if count == 1 else _joined(builder, number, parts)

    return number(floats, types.intp, types.intp, lanes), read


@intrinsic
def scatter(typing: Any, floats: Any, length: Any, at: Any, number: Any) -> Any:
    """Set ``floats[:, at]`` to ``number``."""
    count = getattr(number, "lanes", 1)

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, cell in enumerate(_cells(builder, count, *values[:3])):
            builder.store(values[3] if count == 1 else builder.extract_element(values[3], _INDEX(lane)), cell)
        return context.get_dummy_value()

    return types.none(floats, types.intp, types.intp, number), write
