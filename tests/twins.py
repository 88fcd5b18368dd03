"""Slow, obvious versions of the methods beyond the plain ETKF. They share no code with xda."""

import numpy as np
from scipy.stats import norm


def anomalies(members):
    return members - members.mean(axis=0)


def gain_form(members, predicted, z, seen, values, error_std, weights, half=False):
    """The covariance is zᵀz, and `seen` is z as observed. `weights` is (n, p)."""
    result, y = np.array(members, float), anomalies(predicted)
    for cell, weight in enumerate(weights):
        scale = np.sqrt(weight) / error_std
        s = seen * scale
        spectrum, u = np.linalg.eigh(s @ s.T)
        f = 0.5 / (1 + spectrum) if half else 1 / (1 + spectrum + np.sqrt(1 + spectrum))
        left = z[:, cell] @ u
        result[:, cell] += left / (1 + spectrum) @ u.T @ s @ (scale * (values - predicted.mean(0)))
        result[:, cell] -= left * f @ u.T @ s @ (scale * y).T
    return result


def etkf_weights(y, d, covariance):
    """Members become their mean + this @ anomalies."""
    size = len(y)
    spectrum, u = np.linalg.eigh(np.eye(size) + y @ np.linalg.solve(covariance, y.T) / (size - 1))
    mean = u / spectrum @ u.T @ y @ np.linalg.solve(covariance, d) / (size - 1)
    return mean + u / np.sqrt(spectrum) @ u.T


def correlated_filter(members, predicted, values, covariance, weights):
    result = np.array(members, float)
    for cell, weight in enumerate(weights):
        if (near := weight > 0).any():
            local = covariance[np.ix_(near, near)] / np.maximum.outer(weight[near], weight[near])
            w = etkf_weights(
                anomalies(predicted)[:, near], (values - predicted.mean(0))[near], local
            )
            result[:, cell] = members[:, cell].mean() + w @ anomalies(members)[:, cell]
    return result


def likelihood_weights(predicted, values, precision):
    log = -0.5 * (values - predicted) ** 2 @ precision
    return np.exp(log - log.max()) / np.exp(log - log.max()).sum()


def particle_hybrid(members, predicted, values, error_std, weights, gamma=None):
    """The NETF on state and predictions, and then the ETKF, in each cell."""
    result, size = np.array(members, float), len(members)
    for cell, weight in enumerate(weights):
        if not (near := weight > 0).any():
            continue
        precision, joint = (
            (weight / error_std**2)[near],
            np.c_[members[:, cell], predicted[:, near]],
        )
        whole = likelihood_weights(joint[:, 1:], values[near], precision)
        share = 1 - 1 / (whole @ whole) / size if gamma is None else gamma
        w = likelihood_weights(joint[:, 1:], values[near], (1 - share) * precision)
        spectrum, u = np.linalg.eigh(np.diag(w) - np.outer(w, w))
        root = u * np.sqrt(size * spectrum.clip(0)) @ u.T
        joint = w @ joint + anomalies(root @ anomalies(joint))
        if share > 0:
            d, errors = values[near] - joint[:, 1:].mean(0), np.diag(1 / (share * precision))
            joint = joint.mean(0) + etkf_weights(anomalies(joint[:, 1:]), d, errors) @ anomalies(
                joint
            )
        result[:, cell] = joint[:, 0]
    return result


class Histogram:
    """Anderson's bounded rank histogram, one value at a time."""

    def __init__(self, members, lower=-np.inf, upper=np.inf):
        self.sorted, self.lower, self.upper = np.sort(members), lower, upper
        self.size, self.std = len(members), np.std(members, ddof=1)

    def _tail(self, room):
        """The edge's probit, the share that the bound cuts off, and the rest."""
        edge = norm.ppf(1 / (self.size + 1))
        return edge, (lost := norm.cdf(edge - room / self.std)), 1 / (self.size + 1) - lost

    def cdf(self, x):
        s, size = self.sorted, self.size
        if (ranks := np.flatnonzero(s == x) + 1).size:
            if x == self.lower or x == self.upper:
                return (len(ranks) / 2 if x == self.lower else size + 1 - len(ranks) / 2) / (
                    size + 1
                )
            return ranks.mean() / (size + 1)
        if x < s[0] or x > s[-1]:
            beyond, room = (
                (s[0] - x, s[0] - self.lower) if x < s[0] else (x - s[-1], self.upper - s[-1])
            )
            edge, lost, rest = self._tail(room)
            mass = (norm.cdf(edge - beyond / self.std) - lost) / rest / (size + 1)
            return mass if x < s[0] else 1 - mass
        k = np.searchsorted(s, x)
        return (k + (x - s[k - 1]) / (s[k] - s[k - 1])) / (size + 1)

    def value(self, p):
        s, size = self.sorted, self.size
        if 1 <= p * (size + 1) <= size:
            return np.interp(p * (size + 1), np.arange(1, size + 1), s)
        room = s[0] - self.lower if p < 0.5 else self.upper - s[-1]
        if room == 0 or self.std == 0:
            return s[0] if p < 0.5 else s[-1]
        edge, lost, rest = self._tail(room)
        beyond = self.std * (edge - norm.ppf(lost + min(p, 1 - p) * (size + 1) * rest))
        return s[0] - beyond if p < 0.5 else s[-1] + beyond

    def probits(self, values):
        return norm.ppf(np.clip([self.cdf(x) for x in values], 1e-12, 1 - 1e-12))

    def values(self, probits):
        return np.array([self.value(p) for p in norm.cdf(probits).clip(1e-12, 1 - 1e-12)])

    def updated(self, members, observed, error, fine):
        """Each member where the posterior has its prior quantile."""

        def likelihood(x):
            if observed in (self.lower, self.upper):
                return norm.cdf((observed - x) / error * (1 if observed == self.lower else -1))
            return norm.pdf(observed, x, error)

        if fine:
            z = np.linspace(-6, 6, 601)
            edges, heights = norm.cdf(z), likelihood(self.values((z[1:] + z[:-1]) / 2))
            edges[[0, -1]] = 0, 1
        else:
            edges = np.linspace(0, 1, self.size + 2)
            heights = np.convolve(np.pad(likelihood(self.sorted), 1, "edge"), [0.5, 0.5], "valid")
        posterior = np.r_[0, np.cumsum(heights * np.diff(edges))]
        moved = np.interp([self.cdf(x) for x in members], posterior / posterior[-1], edges)
        return np.array([self.value(p) for p in moved])


def _to_probits(members, bounds, inflation=1.0):
    fits = [Histogram(column, *bounds) for column in members.T]
    z = np.column_stack([fit.probits(c) for fit, c in zip(fits, members.T, strict=True)])
    return fits, z.mean(axis=0) + inflation * anomalies(z)


def _back(fits, z):
    return np.column_stack([fit.values(c) for fit, c in zip(fits, z.T, strict=True)])


def quantile_filter(members, predicted, values, error, weights, between, bounds, fine):
    fits, z = _to_probits(np.hstack([members, predicted]), bounds)
    taper, cells = np.vstack([weights, between]), members.shape[1]
    for k, observed in enumerate(values):
        now = fits[cells + k].values(z[:, cells + k])
        for member in fits[cells + k].sorted:
            now[np.isclose(now, member, 0, 1e-13)] = member
        if np.ptp(now):
            fit = Histogram(now, *bounds)
            old, new = fit.probits(now), fit.probits(fit.updated(now, observed, error, fine))
            slopes = anomalies(old) @ z / (anomalies(old) @ old)
            z += np.outer(new - old, taper[:, k] * slopes)
    return _back(fits[:cells], z[:, :cells])


def matched_filter(members, predicted, values, error, weights, bounds, inflation=1.0):
    fits, z = _to_probits(members, bounds, inflation)
    if inflation != 1:
        predicted = _back(*_to_probits(predicted, bounds, inflation))
    seen, innovation, variance = np.zeros(predicted.shape), *np.ones((2, len(values)))
    for k, column in enumerate(predicted.T):
        if np.ptp(column):
            fit = Histogram(column, *bounds)
            old, new = fit.probits(column), fit.probits(fit.updated(column, values[k], error, True))
            move = new.mean() - old.mean()
            gain = np.clip(1 - new.var() / old.var(), min(0.01, abs(move) / old.std()), 0.99)
            seen[:, k], innovation[k] = anomalies(old), move / gain
            variance[k] = old.var(ddof=1) * (1 / gain - 1)
    result = np.array(members, float)
    for cell, weight in enumerate(weights):
        if (near := weight > 0).any():
            w = etkf_weights(
                seen[:, near], innovation[near], np.diag(variance[near] / weight[near])
            )
            result[:, cell] = fits[cell].values(z[:, cell].mean() + w @ anomalies(z)[:, cell])
    return result
