"""The ensemble filters' updates, global and local."""

from xda.kernels import on_first_use

__getattr__ = on_first_use(__name__)
