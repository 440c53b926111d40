"""Eight numbers that compiled code treats as one, so that eight rigs or RF phases cost little more than one.

In Python, *lanes* are the last axis of an array, of length 8. In a `kernel`, `lanes(array)` drops that axis,
and the elements add and multiply like floats. They become the processor's vector instructions.
"""

from __future__ import annotations

import math
import operator
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from waveforms.arrays import Array
from waveforms.model.kernel_cache import keep_on_disk

Result = TypeVar("Result")

LANES = 8
_MOST_THREADS = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)

# Once glibc has seen a block this large freed, it reuses memory for the many smaller arrays instead of
# mapping fresh pages for each. That does no harm elsewhere.
np.empty(30 << 20, dtype=np.uint8)


def lane_zeros(*shape: int) -> Array:
    """Zeros (*shape, 8) that start on a cache line."""
    size = math.prod(shape) * LANES
    memory = np.zeros(size + LANES)
    first = -memory.__array_interface__["data"][0] // 8 % LANES
    return memory[first : first + size].reshape(*shape, LANES)


def to_lanes(values: Array) -> Array:
    """Rearrange (rigs, ...) into (batches, ..., 8). The last rig fills the lanes that are left over."""
    batches = -(-len(values) // LANES)
    packed = lane_zeros(batches, *values.shape[1:])
    filled = values[np.minimum(np.arange(batches * LANES), len(values) - 1)]
    packed[:] = np.moveaxis(filled.reshape(batches, LANES, *values.shape[1:]), 1, -1)
    return packed


def from_lanes(packed: Array, count: int) -> Array:
    return np.moveaxis(packed, -1, 1).reshape(-1, *packed.shape[1:-1])[:count]


def by_batch(work: Callable[[int], Result], batches: int) -> list[Result]:
    """The results for each batch. Kernels let go of the interpreter, so a few threads share many batches."""
    threads = min(batches // 2, os.cpu_count() or 1, _MOST_THREADS)
    if threads < 2:
        return list(map(work, range(batches)))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, range(batches)))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled on first use, and kept on disk where that is possible. It cannot allocate.

    The copy on disk is renewed when the function's module changes, or any of ours that it imports.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    compiled: Any = numba.njit(**options)(function)
    keep_on_disk(compiled, function)
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of kernels, which Python does not call."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return numba.njit(error_model="numpy", forceinline=True, **options)(function)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")

    def can_convert_from(self, context: Any, other: Any) -> Any:
        return Conversion.safe if other == types.float64 else None


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


@lower_cast(types.Float, _LanesType)
def _broadcast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @infer_global(operation)
    class Typing(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return _LANES(_LANES, _LANES) if _LANES in arguments else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=_FUSED)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")


def _lanes(typing: Any, array: Any) -> Any:
    """A contiguous array (..., 8) of floats as an array (...) of lanes."""
    result = types.Array(_LANES, array.ndim - 1, "C", aligned=False)

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = context.make_array(result)(context, builder)
        context.populate_array(
            view,
            data=builder.bitcast(source.data, _VECTOR.as_pointer()),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=8 * LANES,
            meminfo=None,
        )
        return view._getvalue()

    return (result(array), lower) if array.layout == "C" else None


lanes: Callable[[Array], Any] = intrinsic(_lanes)  # type: ignore[assignment]


class _Traced:
    """Lanes that write down the arithmetic that is done with them."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _apply(self, instruction: str, other: _Traced | float) -> _Traced:
        operand = other.value if isinstance(other, _Traced) else _VECTOR([float(other)] * LANES)
        return _Traced(self.builder, getattr(self.builder, instruction)(self.value, operand, flags=_FUSED))

    def __add__(self, other: _Traced | float) -> _Traced:
        return self if other == 0 else self._apply("fadd", other)

    def __mul__(self, other: _Traced | float) -> _Traced:
        return self if other == 1 else self._apply("fmul", other)

    __radd__, __rmul__ = __add__, __mul__

    def inverse_root(self) -> _Traced:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        root = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        one = _Traced(self.builder, _VECTOR([1.0] * LANES))
        return one._apply("fdiv", _Traced(self.builder, self.builder.call(root, [self.value])))


def unrolled(function: Callable[..., Sequence[Any]], reads: int, results: int) -> Any:
    """`function(values, x, y, z)` for kernels, with all of its loops written out once, when compiling.

    `values` is an array of lanes or of floats, of which it `reads` that many. It returns a tuple of lanes.
    """
    result = types.UniTuple(_LANES, results)

    @intrinsic
    def call(typing: Any, values: Any, x: Any, y: Any, z: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            data = context.make_array(values)(context, builder, arguments[0]).data
            loaded = (builder.load(cgutils.gep(builder, data, k), align=8) for k in range(reads))
            read = [_Traced(builder, context.cast(builder, value, values.dtype, _LANES)) for value in loaded]
            found = function(read, *(_Traced(builder, argument) for argument in arguments[1:]))
            packed = [
                result.value if isinstance(result, _Traced) else _VECTOR([0.0] * LANES) for result in found
            ]
            return context.make_tuple(builder, result, packed)

        return result(values, _LANES, _LANES, _LANES), lower

    return call
