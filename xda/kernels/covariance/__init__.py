"""Explicit covariances, their square roots, and fields that are drawn from them."""

from xda.kernels import on_first_use

__getattr__ = on_first_use(__name__)
