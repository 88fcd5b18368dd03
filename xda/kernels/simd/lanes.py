"""Vector registers as a numba type, so that one instruction serves many grid columns.

A kernel is written as if for one column. Each number in it is really a row of `width` numbers,
one *lane* per column. Work arrays have the shape (count, width):

- ``load(a, i)`` is ``a[i]``, and ``load4(a, i)`` is ``a[i:i + 4]``, held in registers;
- ``store(a, i, value)`` writes either back;
- ``+ - * /`` broadcast between scalars, rows and blocks of four rows, as in NumPy.

LLVM maps these vectors to whatever the processor has, so the code is portable. Unlike loops
left to the auto-vectoriser, they keep running sums in registers. Nothing is bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from xda.kernels.compiling import kernel

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
BYTES = 64 if "+avx512f" in _FEATURES else 32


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


def _elementwise(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two arguments that broadcasts them, and then calls `emit`."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        result = max((t for t in (left, right) if isinstance(t, Lanes)), key=lambda t: t.rows)

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pairs = zip(args, signature.args, strict=True)
            return emit(builder, *(_broadcast(context, builder, a, t, result) for a, t in pairs))

        return result(left, right), generate

    return apply


def _define_operator(name: str, instruction: str) -> None:
    # "contract" lets a product and a sum fuse into one instruction, and allows nothing else.
    apply = _elementwise(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]))

    def select(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if isinstance(left, Lanes) or isinstance(right, Lanes) else None

    overload(getattr(operator, name))(select)
    overload(getattr(operator, "i" + name))(select)


for _pair in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(*_pair)


def _call_llvm(builder: Any, name: str, *args: Any) -> Any:
    vector = args[0].type
    function = cgutils.get_or_insert_function(
        builder.module,
        ir.FunctionType(vector, [vector] * len(args)),
        f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}",
    )
    return builder.call(function, args)


def _keep_where_positive(builder: Any, test: Any, value: Any) -> Any:
    nothing = ir.Constant(value.type, None)
    return builder.select(builder.fcmp_ordered(">", test, nothing), value, nothing)


#: ``signed_root(x, s)`` is √x with the sign of s.
signed_root = _elementwise(lambda b, x, s: _call_llvm(b, "copysign", _call_llvm(b, "sqrt", x), s))
#: ``where_positive(test, value)`` is `value` where test > 0, and zero elsewhere.
where_positive = _elementwise(_keep_where_positive)


@intrinsic
def sum4(_: Any, block: Any) -> Any:
    """Add the four rows of a block."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        size, value = block.size, args[0]
        while size > block.width:
            size //= 2
            halves = (_shuffle(builder, value, list(range(s, s + size))) for s in (0, size))
            value = builder.fadd(*halves, flags=["contract"])
        return value

    return Lanes(block.dtype, 1)(block), generate


@kernel
def workspace(count: int, like: np.ndarray) -> np.ndarray:
    """Zeros of shape (count, width), aligned so that no row straddles two cache lines."""
    width = BYTES // like.itemsize
    raw = np.zeros((count + 1) * width, like.dtype)
    skip = (BYTES - np.int64(raw.ctypes.data) % BYTES) % BYTES // like.itemsize
    return raw[skip : skip + count * width].reshape((count, width))
