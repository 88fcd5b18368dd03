"""Vector registers as a numba type, so that one instruction serves many grid columns.

A kernel is written as if for one column. Each number in it is really a row of `width` numbers,
one *lane* per column. Work arrays have the shape (count, width):

- ``load(a, i)`` is ``a[i]``, and ``load4(a, i)`` is ``a[i:i + 4]``, held in registers;
- ``store(a, i, value)`` writes either back;
- ``+ - * /`` broadcast between scalars, rows and blocks of four rows, as in NumPy.

LLVM maps these vectors to whatever the processor has, so the code is portable. Unlike loops
left to the auto-vectoriser, they keep running sums in registers. Nothing is bounds-checked.
"""

import itertools
import operator
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from xda.kernels.compiling import kernel

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
BYTES = 64 if "+avx512f" in _FEATURES else 32

_RECENT = threading.local()


class Lanes(types.Type):
    """The numba type of `rows` vector registers of `dtype`."""

    def __init__(self, dtype: Any, rows: int) -> None:
        self.dtype, self.rows = dtype, rows
        self.width = 8 * BYTES // dtype.bitwidth
        self.size = rows * self.width
        super().__init__(f"Lanes({dtype}, {rows}, {self.width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.size))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(vector, vector, mask)


def _broadcast(context: Any, builder: Any, value: Any, source: Any, target: Lanes) -> Any:
    if source == target:
        return value
    if isinstance(source, Lanes):
        return _shuffle(builder, value, [i % source.size for i in range(target.size)])
    value = context.cast(builder, value, source, target.dtype)
    single = ir.Constant(ir.VectorType(value.type, 1), None)
    single = builder.insert_element(single, value, ir.IntType(32)(0))
    return _shuffle(builder, single, [0] * target.size)


def _address(context: Any, builder: Any, signature: Any, args: Any, lanes: Lanes) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    start = builder.gep(data, [builder.mul(args[1], args[1].type(lanes.width))])
    return builder.bitcast(start, context.get_value_type(lanes).as_pointer())


def _loader(rows: int) -> Any:
    @intrinsic
    def load_rows(_: Any, array: Any, index: Any) -> Any:
        lanes = Lanes(array.dtype, rows)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, lanes), align=4)

        return (lanes(array, types.intp), generate) if array.layout == "C" else None

    return load_rows


load, load4 = _loader(1), _loader(4)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a row, or a block of four, from ``array[index]`` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value), align=4)

    fits = array.layout == "C" and array.dtype == value.dtype
    return (types.void(array, types.intp, value), generate) if fits else None


def _zeros(rows: int) -> Any:
    @intrinsic
    def zeros(_: Any, array: Any) -> Any:
        lanes = Lanes(array.dtype, rows)
        return lanes(array), lambda context, *_: ir.Constant(context.get_value_type(lanes), None)

    return zeros


zero, zero4 = _zeros(1), _zeros(4)


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Have a `function` of two arguments broadcast them, and then do what `emit` writes."""

    def widest(left: Any, right: Any) -> Lanes | None:
        lanes = (kind for kind in (left, right) if isinstance(kind, Lanes))
        return max(lanes, key=lambda kind: kind.rows, default=None)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pairs, result = zip(args, signature.args, strict=True), signature.return_type
        return emit(builder, *(_broadcast(context, builder, a, kind, result) for a, kind in pairs))

    type_callable(function)(lambda _: widest)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(generate)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    # "contract" lets a product and a sum fuse into one instruction, and allows nothing else.
    return lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _define(getattr(operator, _prefix + _name), _arithmetic(_instruction))


def _call_llvm(builder: Any, name: str, *args: Any) -> Any:
    vector = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(args)),
        f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}",
    )
    return builder.call(function, args)


def _elementwise(emit: Callable[..., Any]) -> Any:
    def function(left: Any, right: Any) -> Any:
        raise TypeError("Only a kernel can call this.")

    _define(function, emit)
    return function


def _keep_where_positive(builder: Any, test: Any, value: Any) -> Any:
    nothing = ir.Constant(value.type, None)
    return builder.select(builder.fcmp_ordered(">", test, nothing), value, nothing)


#: ``signed_root(x, s)`` is √x with the sign of s.
signed_root = _elementwise(lambda b, x, s: _call_llvm(b, "copysign", _call_llvm(b, "sqrt", x), s))
#: ``with_sign(x, s)`` is |x| with the sign of s.
with_sign = _elementwise(lambda b, x, s: _call_llvm(b, "copysign", x, s))
#: ``where_positive(test, value)`` is `value` where test > 0, and zero elsewhere.
where_positive = _elementwise(_keep_where_positive)


def _folded(builder: Any, vector: Any, width: int) -> Any:
    while (size := vector.type.count // 2) >= width:
        halves = (_shuffle(builder, vector, list(range(s, s + size))) for s in (0, size))
        vector = builder.fadd(*halves, flags=["contract"])
    return vector


@intrinsic
def sum4(_: Any, block: Any) -> Any:
    """Add the four rows of a block."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _folded(builder, args[0], block.width)

    return Lanes(block.dtype, 1)(block), generate


@intrinsic
def sum_lanes(_: Any, row: Any) -> Any:
    """Add the lanes of a row."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_folded(builder, args[0], 1), ir.IntType(32)(0))

    return row.dtype(row), generate


@intrinsic
def copy_four(_: Any, target: Any, to: Any, source: Any, start: Any) -> Any:
    """``target[to:to + 4] = source[start:start + 4]``, as one vector, in either precision."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def address(kind: Any, array: Any, index: Any) -> Any:
            data = builder.gep(context.make_array(kind)(context, builder, array).data, [index])
            vector = ir.VectorType(context.get_value_type(kind.dtype), 4)
            return builder.bitcast(data, vector.as_pointer()), vector

        place, vector = address(target, *args[:2])
        value = builder.load(address(source, *args[2:])[0], align=4)
        convert = builder.fpext if source.dtype.bitwidth == 32 else builder.fptrunc
        builder.store(convert(value, vector), place, align=4)

    fits = target.layout == source.layout == "C"
    return (types.void(target, types.intp, source, types.intp), generate) if fits else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for ``array.flat[index]`` to be brought into the second-level cache."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        given = [address, *(ir.IntType(32)(option) for option in (0, 2, 1))]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in given])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), given
        )

    return types.void(array, types.intp), generate


def workspaces(like: np.ndarray, *counts: int) -> tuple[np.ndarray, ...]:
    """A `workspace` for each count. A kernel that makes none of its own compiles sooner.

    Small ones are good only until the same thread asks for the same again.
    """
    key = like.dtype, counts
    if (last := getattr(_RECENT, "room", None)) is not None and last[0] == key:
        last[1].fill(0)
        return last[2]
    whole = workspace.py_func(sum(counts), like)  # type: ignore[attr-defined]
    ends = itertools.accumulate(counts)
    parts = tuple(whole[end - count : end] for count, end in zip(counts, ends, strict=True))
    _RECENT.room = (key, whole, parts) if whole.nbytes < 2**20 else None
    return parts


@kernel
def workspace(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros of shape (count, width), aligned so that no row straddles two cache lines."""
    width = BYTES // like.itemsize
    raw = np.zeros((count + 1) * width, like.dtype)
    skip = (BYTES - np.int64(raw.ctypes.data) % BYTES) % BYTES // like.itemsize
    return raw[skip : skip + count * width].reshape((count, width))
