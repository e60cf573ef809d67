"""A Numba type that holds all the layers of one node in a vector register.

Numba does not vectorise loops as short as a column of layers, so the kernels say it outright.
The number of lanes must be known when compiling: it travels as the length of a tuple, `lanes`.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FUSE = ("contract",)


class Lanes(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _row_pointer(context: Any, builder: Any, array: Any, values: Any, lanes: Lanes) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    first = builder.mul(values[1], values[1].type(lanes.count))
    return builder.bitcast(builder.gep(data, [first]), context.get_value_type(lanes).as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """The lanes of a vector in another order, with zero for a lane that it does not have."""
    count = vector.type.count
    picks = [lane if 0 <= lane < count else count for lane in order]
    mask = ir.Constant(ir.VectorType(ir.IntType(32), count), picks)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _moved(builder: Any, vector: Any, by: int) -> Any:
    return _shuffled(builder, vector, [lane - by for lane in range(vector.type.count)])


@intrinsic
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """One row of a contiguous array that has a column for each lane."""
    result = Lanes(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, array, values, result), align=4)

    return result(array, types.intp, lanes), generate


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, array, values, vector), align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def spread(_: Any, number: Any, lanes: Any) -> Any:
    """The same number in every lane."""
    result = Lanes(number, len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        empty = ir.Constant(context.get_value_type(result), None)
        first = builder.insert_element(empty, values[0], cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * result.count)

    return result(number, lanes), generate


@intrinsic
def larger_size(_: Any, size: Any, vector: Any) -> Any:
    """max(size, |vector|) in each lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        largest = values[0]
        for value in (values[1], builder.fneg(values[1])):
            largest = builder.select(builder.fcmp_ordered(">", value, largest), value, largest)
        return largest

    return vector(size, vector), generate


def _shift(by: int) -> Any:
    def define(_: Any, vector: Any) -> Any:
        return vector(vector), lambda _, builder, __, values: _moved(builder, values[0], by)

    return intrinsic(define)


def _recurrence(direction: int) -> Any:
    """y[k] = b[k] + m[k] y[k - direction], solved by doubling in log2(lanes) steps."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, y = values
        for power in range((y.type.count - 1).bit_length()):
            carried = builder.fmul(m, _moved(builder, y, direction << power), flags=_FUSE)
            y = builder.fadd(y, carried, flags=_FUSE)
            m = builder.fmul(m, _moved(builder, m, direction << power))
        return y

    return intrinsic(lambda _, m, b: (b(m, b), generate))


def _arithmetic(symbol: Any, instruction: str) -> None:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_FUSE)

    lowered = intrinsic(lambda _, a, b: (a(a, b), generate))
    overload(symbol)(lambda a, b: (lambda a, b: lowered(a, b)) if isinstance(a, Lanes) else None)


from_above, from_below = _shift(1), _shift(-1)
carry_down, carry_up = _recurrence(1), _recurrence(-1)
for _symbol, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _arithmetic(_symbol, _instruction)
