"""The equations of the built-in models."""

from xda.kernels import on_first_use

__getattr__ = on_first_use(__name__)
