"""NEDAS's kernels on a case from a file. Its drivers' distances and MPI are not timed."""

import numpy as np
from exchange import Stopwatch, case, distances, finish, method
from NEDAS.assim_tools.assimilators.EAKF import core as eakf
from NEDAS.assim_tools.assimilators.ETKF import core as etkf
from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func as taper

predicted, value, error_std = case["predicted"], case["value"], case["error_std"]
radius, (members, layers, columns) = float(case["radius"]), case["state"].shape


def local_etkf(state, timed, count):
    for column in range(count):
        weight = taper(distances(case["sites"], case["cells"][column]), radius)
        near = np.flatnonzero(weight > 0)
        ones, seen = np.ones(len(near)), (predicted[:, near], value[near], error_std[near])
        unlimited = np.zeros(layers), 0 * ones, np.inf * ones, taper
        impact, rotation = np.ones((len(near), layers)), np.eye(members)
        # Its weight multiplies the inverse error's root. The eigensolver is its faster one here.
        arguments = *seen, weight[near] ** 0.5, *unlimited, *unlimited, impact, rotation, True
        with timed:
            etkf.local_analysis_main(state[..., column], *arguments)


def serial_eakf(state, timed, count):
    seen, used = predicted.copy(), np.zeros(len(value), bool)
    radii = radius, np.inf, np.inf, taper, taper, taper
    for k, site in enumerate(case["sites"][:count]):
        used[k], own, none = True, seen[:, k].copy(), np.zeros(len(value))
        to_cells = distances(case["cells"], site), np.zeros((layers, columns)), np.zeros(layers)
        to_sites = distances(case["sites"], site), none, none
        with timed:
            change = eakf.obs_increment_eakf(own, value[k], error_std[k])
            eakf.update_local_state_linear(state, own, change, *to_cells, *radii, np.ones(layers))
            eakf.update_local_obs_linear(seen, used, own, change, *to_sites, *radii, none + 1)


work, count = {"etkf": (local_etkf, columns), "eakf": (serial_eakf, len(value))}[method]
work(case["state"].copy(), Stopwatch(), 2)  # compiles
work(case["state"], watch := Stopwatch(), count)
finish(case["state"], watch)
