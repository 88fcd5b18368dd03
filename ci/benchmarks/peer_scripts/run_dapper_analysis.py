"""DAPPER's analyses on a case from a file. The tapers are worked out beforehand."""

from types import SimpleNamespace
from unittest.mock import Mock

import dapper.tools.progressbar
import numpy as np
from dapper.da_methods import ensemble
from dapper.tools.localization import dist2coeff
from dapper.tools.matrices import CovMat
from exchange import Stopwatch, case, distances, finish, method

dapper.tools.progressbar.disable_progbar = True
members, layers, columns = case["state"].shape
state, watch = case["state"].reshape(members, -1), Stopwatch()
errors = CovMat(case["error_std"] ** 2, "diag")


def tapered(points, centre):
    weight = dist2coeff(distances(points, centre), case["radius"] / 2 / 1.82, "GC")
    return np.flatnonzero(weight > 0), weight[weight > 0]


if method == "etkf":
    weights = [tapered(case["sites"], cell) for cell in case["cells"]]
    batches = list(np.arange(layers * columns).reshape(layers, columns).T)
    # Whitened here, since DAPPER would do so with a dense matrix over all the observations.
    seen, value = case["predicted"] / case["error_std"], case["value"] / case["error_std"]

    class Identity:
        __array_ufunc__ = None

        def __rmatmul__(self, other):
            return other

    errors = SimpleNamespace(sym_sqrt_inv=SimpleNamespace(T=Identity()))
    with watch:
        ensemble.local_analyses(state, seen, errors, value, batches, lambda rows: weights[rows[0]])
else:
    weights = [tapered(np.tile(case["cells"], (layers, 1)), site) for site in case["sites"]]
    cells = [distances(case["cells"], site).argmin() for site in case["sites"]]
    observe = Mock(side_effect=lambda members: members[:, cells], noise=SimpleNamespace(C=errors))
    observe.localizer.return_value = weights.__getitem__
    model = Mock(side_effect=lambda members, *_: members, noise=SimpleNamespace(C=0))
    problem = Mock(Dyn=model, tseq=SimpleNamespace(ticker=[(1, 0, 1.0, 1.0)]))
    problem.X0.sample.return_value, problem.Obs.return_value = state, observe
    settings = Mock(N=members, ordr="mono", infl=1.0, rot=False)
    with watch:
        ensemble.SL_EAKF.assimilate.__wrapped__(settings, problem, None, [case["value"]])
    state = settings.stats.assess.call_args.kwargs["E"]
finish(state.reshape(members, layers, columns), watch)
