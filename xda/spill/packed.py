"""A task's large argument, which is made only when it is needed, and travels compressed."""

import pickle
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from numcodecs import Blosc  # type: ignore[import-untyped]

T = TypeVar("T")
_CODEC = Blosc("lz4", shuffle=Blosc.SHUFFLE)
#: Smaller arrays are not worth compressing.
_LEAST = 1024


class Packed(Generic[T]):
    """The result of `make`, made on demand: dask keeps a task's arguments long after it ends."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make = make

    def open(self) -> T:
        """Make a new copy of the packed value."""
        return self._make()

    def __reduce__(self) -> tuple[object, ...]:
        if isinstance(self._make, _Compressed):
            return Packed, (self._make,)
        arrays = []

        def stays(buffer: pickle.PickleBuffer) -> bool:
            raw, size = buffer.raw(), memoryview(buffer).itemsize
            if raw.nbytes >= _LEAST:
                numbers = np.frombuffer(raw, f"u{size if size in (2, 4, 8) else 1}")
                arrays.append((raw.nbytes, np.frombuffer(_CODEC.encode(numbers), np.uint8)))
            return raw.nbytes < _LEAST

        rest = cloudpickle.dumps(self._make(), 5, buffer_callback=stays)
        return Packed, (_Compressed(rest, arrays),)


class _Compressed(NamedTuple):
    rest: bytes
    arrays: list[tuple[int, np.ndarray]]

    def __call__(self) -> object:
        buffers = [_CODEC.decode(packed, np.empty(size, np.uint8)) for size, packed in self.arrays]
        return pickle.loads(self.rest, buffers=buffers)
