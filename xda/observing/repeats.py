"""The distinct cells of a column in which a few texts recur a million times."""

import numpy as np
import pandas as pd


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `pandas.factorize`, but an object that recurs is looked at once."""
    if values.dtype.kind != "O" or len(values) < 4096 or len(set(map(id, values[:2048]))) > 1024:
        return pd.factorize(values)
    # The bytes of such an array are the addresses of its objects.
    which, addresses = pd.factorize(np.frombuffer(values.tobytes(), np.intp))
    rows = np.empty(len(addresses), np.intp)
    rows[which] = np.arange(len(values))
    codes, distinct = pd.factorize(values[rows])
    return codes[which], distinct
