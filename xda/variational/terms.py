"""The terms of a cost. Each is the squared norm of a residual, which is a function of the path."""

from typing import Protocol

import numpy as np
from scipy import sparse

from xda.kernels.covariance.differences import block_diagonal, derivative_matrix
from xda.variational.window import TimeWindow


class CostTerm(Protocol):
    """A term of the cost, as a residual with independent errors of unit variance."""

    def residual(self, path: np.ndarray) -> np.ndarray:
        """The residual r of a path (times, n)."""

    def jacobian(self, path: np.ndarray) -> sparse.sparray:
        """The sparse Jacobian ∂r/∂ψ, over the flattened path."""

    def gradient(self, path: np.ndarray) -> np.ndarray:
        """(∂r/∂ψ)ᵀ r, flattened: half the gradient of the term."""


class Linear:
    """A term whose residual is linear: r = `matrix` ψ − `target`."""

    def __init__(
        self, matrix: sparse.sparray | np.ndarray, target: np.ndarray | float = 0.0
    ) -> None:
        self.matrix, self.target = sparse.csr_array(matrix), target
        self._transpose = self.matrix.T.tocsr()

    def residual(self, path: np.ndarray) -> np.ndarray:
        return self.matrix @ path.ravel() - self.target

    def jacobian(self, path: np.ndarray) -> sparse.sparray:
        return self.matrix

    def gradient(self, path: np.ndarray) -> np.ndarray:
        return self._transpose @ self.residual(path)


def roughness(window: TimeWindow, weight: np.ndarray) -> Linear:
    """The smoothness penalty Σ Δt |`weight` d²ψ/dt²|², for a matrix `weight`."""
    if len(window.ticks) < 4:
        return Linear(sparse.csr_array((0, len(window.ticks) * len(window.cells))))
    root_of_step = sparse.diags_array(np.sqrt(np.gradient(window.elapsed)))
    return Linear(sparse.kron(root_of_step @ derivative_matrix(window.elapsed, 2), weight))


class Dynamics:
    """The model's term: r = W (Dψ − f(ψ)) is its error in each interval, and WᵀW is Q⁻¹."""

    def __init__(self, window: TimeWindow, whiten: np.ndarray, difference: sparse.sparray) -> None:
        self.window, self.whiten, self.difference = window, whiten, sparse.csr_array(difference)
        self.count = difference.shape[0]

    def function(self, states: np.ndarray) -> np.ndarray:
        """Evaluate f for states (count, any, n)."""
        raise NotImplementedError

    def pull(self, states: np.ndarray, sensitivity: np.ndarray) -> np.ndarray:
        """Apply the adjoint of f: (∂f/∂ψ)ᵀ `sensitivity`."""
        return np.einsum("kij,ki->kj", self.window.linearise(self.function, states), sensitivity)

    def residual(self, path: np.ndarray) -> np.ndarray:
        error = self.difference @ path - self.function(path[: self.count, None])[:, 0]
        return (error @ self.whiten.T).ravel()

    def jacobian(self, path: np.ndarray) -> sparse.sparray:
        blocks = self.whiten @ self.window.linearise(self.function, path[: self.count])
        return sparse.kron(self.difference, self.whiten, "csr") - block_diagonal(blocks, len(path))

    def gradient(self, path: np.ndarray) -> np.ndarray:
        sensitivity = self.residual(path).reshape(self.count, -1) @ self.whiten
        gradient = self.difference.T @ sensitivity
        gradient[: self.count] -= self.pull(path[: self.count], sensitivity)
        return gradient.ravel()


class Stepped(Dynamics):
    """The model's term with the residual of each step, ψₙ₊₁ − M(ψₙ)."""

    def __init__(self, window: TimeWindow, whiten: np.ndarray) -> None:
        count = len(window.ticks)
        if count < 2:
            raise ValueError("The window has only its start. Use .kalman.analyze, or give times=.")
        super().__init__(window, whiten, sparse.eye_array(count - 1, count, k=1))
        self.function, self.pull = window.step, window.pull  # type: ignore[method-assign]


class Centred(Dynamics):
    """The model's term Δt (dψ/dt − g(ψ)), by centred differences (Evensen 1997)."""

    def __init__(self, window: TimeWindow, whiten: np.ndarray) -> None:
        if len(window.ticks) < 4:
            raise ValueError("Centred differences need 4 times or more. Use residual='step'.")
        self._steps = np.gradient(window.elapsed)
        derivative = derivative_matrix(window.elapsed, 1)
        super().__init__(window, whiten, sparse.diags_array(self._steps) @ derivative)

    def function(self, states: np.ndarray) -> np.ndarray:
        return self._steps[:, None, None] * self.window.rates(states)


RESIDUALS: dict[str, type[Stepped | Centred]] = {"step": Stepped, "centred": Centred}
