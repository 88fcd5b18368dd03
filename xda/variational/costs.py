"""The cost J of a trajectory, with or without model error. The posterior density is exp(−J/2)."""

import math

import numpy as np

from xda.forecasting.failures import ModelFailure
from xda.kernels.covariance.banded import Banded
from xda.variational.terms import CostTerm
from xda.variational.window import TimeWindow


class Cost:
    """The cost J of a control vector, which stands for a trajectory or path (times, n).

    `scale` is the size of a unit move of each control, as far as it is known beforehand.
    """

    scale: np.ndarray | float = 1.0

    def control(self, path: np.ndarray) -> np.ndarray:
        """The control that comes closest to a path."""
        raise NotImplementedError

    def path(self, control: np.ndarray) -> np.ndarray:
        """The path of a control."""
        raise NotImplementedError

    def terms(self, control: np.ndarray) -> dict[str, float]:
        """The terms of J by name, such as the background's and the observations'."""
        raise NotImplementedError

    def gradient(self, control: np.ndarray) -> np.ndarray:
        """Half the gradient of the cost, ∇J / 2."""
        raise NotImplementedError

    def curvature(self, control: np.ndarray) -> Banded:
        """The Gauss-Newton Hessian of J / 2."""
        raise NotImplementedError

    def variance(self, control: np.ndarray) -> np.ndarray:
        """The error variance along the path, from the inverse of `curvature`."""
        raise NotImplementedError

    def __call__(self, control: np.ndarray) -> float:
        """The cost J, which is infinite where the model blows up."""
        try:
            with np.errstate(all="ignore"):
                total = sum(self.terms(control).values())
        except ModelFailure:
            return math.inf
        return total if math.isfinite(total) else math.inf


def _square(residual: np.ndarray) -> float:
    return float(residual @ residual)


class WeakConstraint(Cost):
    """Weak-constraint 4D-Var. The control is the whole path, so each interval is run alone."""

    def __init__(self, window: TimeWindow, parts: dict[str, CostTerm]) -> None:
        self.parts, self.shape = parts, (len(window.ticks), len(window.cells))
        self.scale = np.tile(window.scale, self.shape[0])

    def control(self, path: np.ndarray) -> np.ndarray:
        return path.ravel()

    def path(self, control: np.ndarray) -> np.ndarray:
        return control.reshape(self.shape)

    def terms(self, control: np.ndarray) -> dict[str, float]:
        return {name: _square(t.residual(self.path(control))) for name, t in self.parts.items()}

    def gradient(self, control: np.ndarray) -> np.ndarray:
        return np.sum([term.gradient(self.path(control)) for term in self.parts.values()], axis=0)

    def curvature(self, control: np.ndarray) -> Banded:
        matrices = (term.jacobian(self.path(control)) for term in self.parts.values())
        return Banded(sum(matrix.T @ matrix for matrix in matrices))

    def variance(self, control: np.ndarray) -> np.ndarray:
        return self.path(self.curvature(control).inverse_diagonal())


class StrongConstraint(Cost):
    """4D-Var. The path is the model's from ψ₀ = background + `root` ξ, and the control is ξ."""

    def __init__(self, window: TimeWindow, root: np.ndarray, misfit: CostTerm) -> None:
        self.window, self.root, self.misfit = window, root, misfit
        self._background = window.flat.values[window.cells]
        self._last: tuple[bytes, np.ndarray] = b"", np.empty(0)

    def control(self, path: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(self.root, path[0] - self._background)[0]

    def path(self, control: np.ndarray) -> np.ndarray:
        if control.tobytes() != self._last[0]:
            self._last = control.tobytes(), self.window.run(self._background + self.root @ control)
        return self._last[1]

    def terms(self, control: np.ndarray) -> dict[str, float]:
        misfit = self.misfit.residual(self.path(control))
        return {"background": _square(control), "observations": _square(misfit)}

    def gradient(self, control: np.ndarray) -> np.ndarray:
        path = self.path(control)
        forcing = self.misfit.gradient(path).reshape(path.shape)
        adjoint = forcing[-1]
        for k in range(len(path) - 2, -1, -1):
            adjoint = self.window.pull(path[k, None], adjoint[None], k)[0] + forcing[k]
        return control + self.root.T @ adjoint

    def _tangents(self, control: np.ndarray) -> np.ndarray:
        """The trajectory's derivative by the control, ∂ψ/∂ξ, as (times × n, controls)."""
        tangents = [self.root]
        for matrix in self.window.linearise(self.window.step, self.path(control)[:-1]):
            tangents.append(matrix @ tangents[-1])
        return np.concatenate(tangents)

    def curvature(self, control: np.ndarray) -> Banded:
        seen = self.misfit.jacobian(self.path(control)) @ self._tangents(control)
        return Banded(np.eye(len(control)) + seen.T @ seen)

    def variance(self, control: np.ndarray) -> np.ndarray:
        tangents = self._tangents(control)
        variance = np.einsum("ij,ji->i", tangents, self.curvature(control).solve(tangents.T))
        return variance.reshape(len(self.window.ticks), -1)
