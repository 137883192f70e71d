"""Four numbers in one register, as the taps of a cubic spline are.

To a kernel they are a tuple. Numba itself vectorises only long loops over neighbouring values.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from magain.solver.numerics.compiled import Index, Real, kernel
from magain.solver.problem import Array


def _packed(builder: Any, four: Any) -> Any:
    vector = ir.VectorType(four.type.element, 4)(ir.Undefined)
    for n in range(4):
        vector = builder.insert_element(vector, builder.extract_value(four, n), ir.IntType(32)(n))
    return vector


def _unpacked(builder: Any, vector: Any) -> Any:
    four = ir.ArrayType(vector.type.element, 4)(ir.Undefined)
    for n in range(4):
        four = builder.insert_value(four, builder.extract_element(vector, ir.IntType(32)(n)), n)
    return four


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first = context.make_array(signature.args[0])(context, builder, values[0]).data
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), 4)
    return builder.bitcast(builder.gep(first, [values[1]]), vector.as_pointer())


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """Read four values of a contiguous array, from a flat index on."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        return _unpacked(builder, builder.load(address, align=1))

    return (types.UniTuple(array.dtype, 4)(array, at), build) if array.layout == "C" else None


@intrinsic
def store(typing: Any, array: Any, at: Any, four: Any) -> Any:
    """Write what `load` reads."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values)
        builder.store(_packed(builder, values[2]), address, align=1)

    signature = types.none(array, at, types.UniTuple(array.dtype, 4))
    return (signature, build) if array.layout == "C" else None


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Give ``a * b + c`` for a single number ``a``. Only ``b`` may be less precise than ``c``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        same = context.make_tuple(builder, c, [values[0]] * 4)
        x, y, z = (_packed(builder, each) for each in (same, *values[1:]))
        product = builder.fmul(x, builder.fpext(y, z.type), flags=["contract"])
        return _unpacked(builder, builder.fadd(product, z, flags=["contract"]))

    return c(c.dtype, b, c), build


@kernel
def add_window(scale: Real, window: Array, image: Array, left: int, bottom: int) -> None:
    """Add a multiple of a small image to the part of another that begins at a pixel."""
    height, width = window.shape
    for i in range(height):
        at = (bottom + i) * image.shape[1] + left
        for j in range(0, width - 3, 4):
            part = load(window, i * width + j)
            store(image, at + j, multiply_add(scale, part, load(image, at + j)))
        for j in range(width - width % 4, width):
            image[Index(bottom + i), Index(left + j)] += scale * window[i, Index(j)]
