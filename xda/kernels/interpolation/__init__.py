"""From a state's cells to the observations' places."""

from xda.kernels import on_first_use

__getattr__ = on_first_use(__name__)
