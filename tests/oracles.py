"""Slow, obvious versions of the mathematics, in state space. They share no code with xda."""

import numpy as np


def kalman(members, operator, values, covariance):
    """The Kalman mean and covariance, for `members` (N, n) and `operator` (p, n)."""
    mean, prior = members.mean(axis=0), np.atleast_2d(np.cov(members.T))
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + covariance)
    return mean + gain @ (values - operator @ mean), prior - gain @ operator @ prior


def gaspari_cohn(distance, radius):
    z = 2 * np.abs(distance) / radius
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z + 1e-300)
    return np.where(z <= 1, near, np.where(z < 2, np.maximum(far, 0), 0))


def haversine(lon1, lat1, lon2, lat2):
    lon1, lat1, lon2, lat2 = map(np.radians, (lon1, lat1, lon2, lat2))
    h = (
        np.sin((lat2 - lat1) / 2) ** 2
        + np.cos(lat1) * np.cos(lat2) * np.sin((lon2 - lon1) / 2) ** 2
    )
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(h, 1)))


def local_filter(members, predicted, values, error_std, weights, method="etkf", noise=None):
    """Analyse n cells, each alone. `predicted` and `noise` are (N, p); `weights` is (n, p)."""
    size = len(members)
    result = np.array(members, float)
    for cell, weight in enumerate(weights):
        near = weight > 0
        if not near.any() or np.isnan(result[0, cell]):
            continue
        std = (error_std * np.ones(len(weight)))[near] / np.sqrt(weight[near])
        seen = predicted[:, near] / std
        y, x = seen - seen.mean(axis=0), result[:, cell] - result[:, cell].mean()
        misfit = values[near] / std - seen
        errors = np.eye(near.sum()) * (size - 1)
        if method == "sampled":
            errors = noise[:, near].T @ noise[:, near]
        gain = np.linalg.solve(y.T @ y + errors, y.T @ x)
        if method in ("stochastic", "sampled"):
            result[:, cell] += (misfit + noise[:, near]) @ gain
        elif method == "denkf":
            result[:, cell] += misfit.mean(axis=0) @ gain - y @ gain / 2
        else:
            left, singular, _ = np.linalg.svd(y / np.sqrt(size - 1), full_matrices=False)
            shrink = left @ (((1 + singular**2) ** -0.5 - 1) * (left.T @ x))
            result[:, cell] += misfit.mean(axis=0) @ gain + shrink
    return result


def serial_filter(members, predicted, values, error_std, weights, between, form):
    """One observation at a time, on the state joined with its predictions.

    `weights` (n, p) and `between` (p, p) have each observation's taper in a column. `form` is
    "eakf" for Anderson's adjustment and regression, or "ensrf" for Whitaker and Hamill's gains.
    """
    joint, taper = np.hstack([members, predicted]).astype(float), np.vstack([weights, between])
    for k, (value, std) in enumerate(np.broadcast(values, error_std)):
        y = joint[:, members.shape[1] + k].copy()
        prior, error = y.var(ddof=1), std**2
        covariance = taper[:, k] * ((y - y.mean()) @ (joint - joint.mean(axis=0))) / (len(y) - 1)
        if form == "eakf":
            posterior = 1 / (1 / prior + 1 / error)
            mean = posterior * (y.mean() / prior + value / error)
            adjusted = mean + np.sqrt(posterior / prior) * (y - y.mean())
            joint += np.outer(adjusted - y, covariance / prior)
        else:
            gain, alpha = covariance / (prior + error), 1 / (1 + np.sqrt(error / (prior + error)))
            joint += gain * (value - y.mean()) - alpha * np.outer(y - y.mean(), gain)
    return joint[:, : members.shape[1]]


def kalman_smoother(mean, covariance, matrix, times, rows, model_error=0.0):
    """Condition the whole trajectory at once. `rows` are (time, operator row, value, error_std).

    Returns the mean and covariance of the state at each whole time from 1 to `times`.
    """
    size = len(mean)
    response = np.zeros((times + 1, size, times + 1, size))
    for later in range(times + 1):
        for earlier in range(later + 1):
            response[later, :, earlier] = np.linalg.matrix_power(matrix, later - earlier)
    response = response.reshape((times + 1) * size, -1)
    sources = np.kron(
        np.eye(times + 1), model_error * np.eye(size) if np.ndim(model_error) < 2 else model_error
    )
    sources[:size, :size] = covariance
    path, spread = response[:, :size] @ mean, response @ sources @ response.T
    if rows:
        operator = np.array([np.kron(np.eye(times + 1)[time], row) for time, row, *_ in rows])
        values, std = np.array([row[2:] for row in rows]).T
        gain = np.linalg.solve(
            operator @ spread @ operator.T + np.diag(std**2), operator @ spread
        ).T
        path, spread = path + gain @ (values - operator @ path), spread - gain @ operator @ spread
    blocks = spread.reshape(times + 1, size, times + 1, size)
    return path.reshape(-1, size)[1:], np.einsum("titj->tij", blocks)[1:]
