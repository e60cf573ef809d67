"""A Numba type that holds all the layers of one node in a vector register, one to a lane.

Numba does not vectorise loops as short as a column of layers, so the kernels use these operations
explicitly. The number of lanes must be known when compiling, so it is passed as the length of a
tuple, `lanes`.

Besides the functions below and the operators + - * /, there are four operations along a column.
`from_above(v)` gives each layer the value of the layer above it, and `from_below(v)` that of the
layer below, or zero if there is none. `carry_down(m, b)` solves y[k] = b[k] + m[k] y[k-1], and
`carry_up(m, b)` solves y[k] = b[k] + m[k] y[k+1].

Each Numba intrinsic receives the types of its arguments. It returns its signature and a function,
`generate`, that emits its LLVM instructions.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_ALLOW_FUSING = ("contract",)


class Lanes(types.Type):
    """The Numba type of a vector of `count` numbers of one `dtype`."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """Tells Numba to represent Lanes as an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _row_pointer(context: Any, builder: Any, array: Any, values: Any, lanes: Lanes) -> Any:
    data = context.make_array(array)(context, builder, values[0]).data
    first = builder.mul(values[1], values[1].type(lanes.count))
    return builder.bitcast(builder.gep(data, [first]), context.get_value_type(lanes).as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    """Return a vector's lanes in another order, with zero for a lane that it does not have."""
    count = vector.type.count
    picks = [lane if 0 <= lane < count else count for lane in order]
    mask = ir.Constant(ir.VectorType(ir.IntType(32), count), picks)
    return builder.shuffle_vector(vector, ir.Constant(vector.type, None), mask)


def _shifted(builder: Any, vector: Any, by: int) -> Any:
    return _shuffled(builder, vector, [lane - by for lane in range(vector.type.count)])


@intrinsic
def load(_: Any, array: Any, row: Any, lanes: Any) -> Any:
    """Return one row of a contiguous array that has a column for each lane."""
    result = Lanes(array.dtype, len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_row_pointer(context, builder, array, values, result), align=4)

    return result(array, types.intp, lanes), generate


@intrinsic
def store(_: Any, array: Any, row: Any, vector: Any) -> Any:
    """Write a vector to one row of a contiguous array that has a column for each lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        builder.store(values[2], _row_pointer(context, builder, array, values, vector), align=4)

    return types.void(array, types.intp, vector), generate


@intrinsic
def broadcast(_: Any, number: Any, lanes: Any) -> Any:
    """Return a vector with the same number in every lane."""
    result = Lanes(number, len(lanes))

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        empty = ir.Constant(context.get_value_type(result), None)
        first = builder.insert_element(empty, values[0], cgutils.int32_t(0))
        return _shuffled(builder, first, [0] * result.count)

    return result(number, lanes), generate


@intrinsic
def max_abs(_: Any, so_far: Any, vector: Any) -> Any:
    """Return max(so_far, |vector|) in each lane."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        largest = values[0]
        for value in (values[1], builder.fneg(values[1])):
            largest = builder.select(builder.fcmp_ordered(">", value, largest), value, largest)
        return largest

    return vector(so_far, vector), generate


def _shift(by: int) -> Any:
    """Return an intrinsic that moves each value `by` lanes on, and fills in with zeros."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _shifted(builder, values[0], by)

    return intrinsic(lambda _, vector: (vector(vector), generate))


def _recurrence(direction: int) -> Any:
    """Return an intrinsic that solves y[k] = b[k] + m[k] y[k - direction] by recursive doubling.

    That takes log2(lanes) steps.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        m, y = values
        for power in range((y.type.count - 1).bit_length()):
            carried = builder.fmul(m, _shifted(builder, y, direction << power), flags=_ALLOW_FUSING)
            y = builder.fadd(y, carried, flags=_ALLOW_FUSING)
            m = builder.fmul(m, _shifted(builder, m, direction << power))
        return y

    return intrinsic(lambda _, m, b: (b(m, b), generate))


def _define_operator(symbol: Any, instruction: str) -> None:
    """Make a Python operator act on two Lanes by one LLVM instruction."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values, flags=_ALLOW_FUSING)

    lowered = intrinsic(lambda _, a, b: (a(a, b), generate))

    @overload(symbol)
    def implementation(a, b):  # type: ignore[no-untyped-def]
        return (lambda a, b: lowered(a, b)) if isinstance(a, Lanes) else None


from_above = _shift(1)
from_below = _shift(-1)
carry_down = _recurrence(1)
carry_up = _recurrence(-1)
for _symbol, _instruction in {
    operator.add: "fadd",
    operator.iadd: "fadd",
    operator.sub: "fsub",
    operator.isub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}.items():
    _define_operator(_symbol, _instruction)
