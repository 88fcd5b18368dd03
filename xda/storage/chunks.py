"""How large blocks should be."""

import math
from collections.abc import Sequence

from xda.memory import free_memory


def chunk_bytes() -> int:
    """The size of a large block: dask's ``array.chunk-size``."""
    import dask.config
    from dask.utils import parse_bytes

    return parse_bytes(dask.config.get("array.chunk-size"))


def fits_in_memory(size: int) -> bool:
    """Whether an ensemble of `size` bytes is to be analysed whole, in 2 to 3 times that."""
    return size <= 8 * chunk_bytes() and size <= free_memory() / 4


def slab_shape(shape: Sequence[int], itemsize: int) -> list[int]:
    """The largest block that is one run of an array in C order, up to half a large block."""
    cells = max(chunk_bytes() // 2 // itemsize, 1)
    return [
        max(1, min(size, cells // max(math.prod(shape[axis + 1 :]), 1)))
        for axis, size in enumerate(shape)
    ]
