"""Progress bars, which show in terminals and notebooks and stay out of log files."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator


def _in_notebook() -> bool:
    """Whether a Jupyter kernel is running. Other libraries may merely have imported one."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_watched() -> bool:
    """Whether someone sees the standard error as it is written: in a terminal, or a notebook."""
    return _in_notebook() or sys.stderr.isatty()


@contextlib.contextmanager
def progress_bar(
    label: str, total: int, unit: str, wanted: bool | None, done: int = 0
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts work. Unless it is `wanted` or not, the bar shows if watched."""
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    shown = is_watched() if wanted is None else wanted
    with tqdm(desc=label, total=total, initial=done, unit=unit, disable=not shown) as bar:
        yield bar.update
