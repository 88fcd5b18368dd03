"""Linear algebra with one grid column in each lane of a vector."""

from xda.kernels import on_first_use

__getattr__ = on_first_use(__name__)
