"""How large blocks should be."""

import math
from collections.abc import Sequence


def chunk_bytes() -> int:
    """The size of a large block: dask's ``array.chunk-size``."""
    import dask.config
    from dask.utils import parse_bytes

    return parse_bytes(dask.config.get("array.chunk-size"))


def slab_shape(shape: Sequence[int], itemsize: int) -> list[int]:
    """The largest block that is one run of an array in C order, up to half a large block."""
    cells = max(chunk_bytes() // 2 // itemsize, 1)
    return [
        max(1, min(size, cells // max(math.prod(shape[axis + 1 :]), 1)))
        for axis, size in enumerate(shape)
    ]
