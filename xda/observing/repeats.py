"""Finding the distinct values of a long column quickly, where a few strings recur."""

import numpy as np
import pandas as pd


def factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same result as `pandas.factorize`, but faster, as a recurring object is hashed once."""
    if values.dtype.kind != "O" or len(values) < 4096 or len(set(map(id, values[:2048]))) > 1024:
        return pd.factorize(values)
    # The bytes of such an array are the addresses of its objects.
    which, addresses = pd.factorize(np.frombuffer(values.tobytes(), np.intp))
    rows = np.empty(len(addresses), np.intp)
    rows[which] = np.arange(len(values))
    codes, distinct = pd.factorize(values[rows])
    return codes[which], distinct
