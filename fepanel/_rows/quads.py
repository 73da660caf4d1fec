"""Four floats in one machine register, for numba kernels. numba vectorises long loops, but not four statements."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("fepanel_quad")


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, quad_type: Any) -> None:
        super().__init__(manager, quad_type, _VECTOR)


_QUAD = _QuadType()


def _address(context: Any, builder: Any, array_type: Any, array: Any, at: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), _VECTOR.as_pointer())


@intrinsic
def zero(typing: Any) -> Any:
    """Give four zeros."""
    return _QUAD(), lambda context, builder, signature, args: ir.Constant(_VECTOR, [0.0] * 4)


@intrinsic
def load(typing: Any, array: Any, at: Any) -> Any:
    """Give `array[at : at + 4]` of a contiguous float array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=8)

    return _QUAD(array, types.int64), generate


@intrinsic
def store(typing: Any, array: Any, at: Any, quad: Any) -> Any:
    """Write a quad to `array[at : at + 4]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.void(array, types.int64, _QUAD), generate


@intrinsic
def plus_times(typing: Any, base: Any, factor: Any, quad: Any) -> Any:
    """Give base + factor * quad, for a number `factor`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        repeated = ir.Constant(_VECTOR, ir.Undefined)
        for position in range(4):
            repeated = builder.insert_element(repeated, args[1], ir.Constant(ir.IntType(32), position))
        return builder.fadd(args[0], builder.fmul(repeated, args[2]))

    return _QUAD(_QUAD, types.float64, _QUAD), generate
