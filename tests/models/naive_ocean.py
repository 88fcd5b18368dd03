"""One step of the layered ocean at 200 km, straight from its equations."""

import numpy as np

DX, DT, G = 2e5, 10800.0, 9.81 * 2e-4
TK = np.array([np.nan, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4])
Y = (np.arange(24)[:, None] + 0.5) / 24 * np.ones(20)


def sides(a, axis):
    return np.delete(a, -1, axis), np.delete(a, 0, axis)


def mean(a, axis):
    return sum(sides(a, axis)) / 2


def slope(a, axis):
    return np.diff(a, axis=axis) / DX


def inner(a, axis):
    return np.delete(a, [0, -1], axis)


def walled(a, axis):
    return np.insert(a, [0, a.shape[axis]], 0, axis)


def column(h, t, air, stress):
    """Changes `h`, and returns the SST and the heat gained."""
    before, q = t, 35 * (air - t) * DT / 4.1e6
    t += q / h[0]
    work = 1.25 * (abs(stress) / 1025 + 0.008**2) ** 1.5 * DT * np.exp(-h[0] / 100)
    energy = work - (1 if q > 0 else 0.15) * h[0] * G * q / 2
    if energy < 0 and h[0] > 20:
        depth = max(20, 2 * work / (G * q))
        k, warm = np.argmax(t > TK), before + q / depth
        d = max(0, min(h[0] - depth, h[0] * (warm - t) / (warm - TK[k])))
        t, h[0], h[k] = (h[0] * t - d * TK[k]) / (h[0] - d), h[0] - d, h[k] + d
    for k in np.flatnonzero(h)[1:]:
        d = h[k]
        if TK[k] < t:
            cost = h[0] * G * (t - TK[k]) / 2
            d = min(d, max(energy / cost, 20 - h[0], 0))
            energy -= cost * d
        t, h[0], h[k] = (h[0] * t + d * TK[k]) / (h[0] + d), h[0] + d, h[k] - d
        if h[k] > 0:
            break
    return t, q


def step(h, u, v, t, day):
    """The new h, u, v and SST, and the heat that the basin gained."""
    stress = -0.08 * np.cos(2 * np.pi * Y)
    air = 26 - 20 * Y - (2 + 4 * Y) * np.cos(2 * np.pi * (day - 30) / 360)
    new, heat = h.copy(), h[0] * t
    for speed, axis in ((inner(u, -1), -1), (inner(v, -2), -2)):
        flux = speed * np.where(speed > 0, *sides(h, axis)) - 1e3 * slope(h, axis)
        new -= DT * slope(walled(flux, axis), axis)
        heat -= DT * slope(walled(flux[0] * np.where(flux[0] > 0, *sides(t, axis)), axis), axis)
    h, t, q = np.where(abs(new) < 1e-20, 0, new), heat / new[0], np.zeros(t.shape)
    for j, i in np.ndindex(t.shape):
        t[j, i], q[j, i] = column(h[:, j, i], t[j, i], air[j, i], stress[j, i])

    u, v, f = u.copy(), v.copy(), 5e-5 + 1.6e-11 * DX * np.arange(25)[:, None]
    for k in range(11):
        zeta = np.pad(slope(v[k, 1:-1], -1) - slope(u[k, :, 1:-1], -2), 1)
        head = (mean(u[k] ** 2, -1) + mean(v[k] ** 2, -2)) / 2
        head -= 1e5 * (slope(u[k], -1) + slope(v[k], -2))
        head += G * (TK[k + 1 :, None, None] * h[k + 1 :]).sum(0)
        head += G * TK[k] * h[: k + 1].sum(0) if k else 0
        for own, cross, along, across, sign in ((u, v, -1, -2, 1), (v, u, -2, -1, -1)):
            turning = mean(inner(f + zeta, along) * mean(cross[k], along), across)
            rate = sign * (turning - 1e5 * slope(inner(zeta, along), across)) - slope(head, along)
            depth = mean(h[k], along)
            if k == 0:
                rate -= G * (mean(t, along) * slope(h[0], along) + depth / 2 * slope(t, along))
                rate += mean(stress, along) / (1025 * depth) * (own is u)
            moved = inner(own[k], along) + DT * rate
            share = np.minimum(1, depth / 5) if k else 1
            own[k] = walled(share * moved + (1 - share) * inner(own[k - 1], along), along)
    return h, u, v, t, q.sum()
