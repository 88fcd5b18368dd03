"""Parts of a user's own. They are in a module, so that worker processes can import them."""

import numpy as np

import xda


class Square(xda.Method):
    """The ETKF, from its textbook equations."""

    def weights(self, anomalies, innovation, rng):
        size = len(anomalies)
        values, vectors = np.linalg.eigh((size - 1) * np.eye(size) + anomalies @ anomalies.T)
        mean = (vectors / values) @ vectors.T @ anomalies @ innovation
        return mean + (vectors * np.sqrt((size - 1) / values)) @ vectors.T


class Jittered(Square):
    """The same with an option, and a random step of the mean."""

    def __init__(self, size=0.1):
        self.size = size

    def weights(self, anomalies, innovation, rng):
        step = self.size * rng.normal(size=len(anomalies))
        return super().weights(anomalies, innovation, rng) + step


def cone(ratio):
    return 1 - ratio


def at_points(name):
    def operator(ensemble, obs):
        return ensemble[name].interp(x=obs["x"]).drop_vars("x")

    return operator
