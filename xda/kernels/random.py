"""Random draws that depend on what they are for, and not on when or where they are made."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from xda import kernels

Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator


@dataclass(frozen=True)
class Streams:
    """Independent streams, keyed by seed, cycle, sweep within the cycle, purpose and member."""

    seed: int
    cycle: int = 0
    sweep: int = 0

    @classmethod
    def from_rng(cls, rng: Seed | None) -> Self:
        """Use a seed as it is, or draw one from a generator, which moves on."""
        if isinstance(rng, int | np.integer) and int(rng) >= 0:
            return cls(int(rng))
        try:
            return cls(int(np.random.default_rng(rng).integers(2**63)))
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"rng={rng!r} is not a seed. Give an integer from 0 up, a numpy.random.Generator, "
                "or None for fresh randomness."
            ) from None

    def _key(self, purpose: str) -> int:
        text = f"{self.seed} {self.cycle} {self.sweep} {purpose}"
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())

    def generator(self, purpose: str, member: int = 0) -> np.random.Generator:
        """A generator for draws that are always made all at once."""
        return np.random.default_rng([self._key(purpose), member])

    def normal(self, purpose: str, members: range, index: np.ndarray) -> np.ndarray:
        """Standard normal draws (members, *index.shape): element `index` of each one's stream."""
        from scipy.special import ndtri

        flat, key = index.astype(np.uint64).ravel(), np.uint64(self._key(purpose))
        draws = kernels.hashing.uniform_draws(key, members.start, len(members), flat)
        return ndtri(draws, out=draws).reshape(len(members), *index.shape)

    def rotation(self, members: int) -> np.ndarray:
        """A uniformly random orthogonal matrix among those that keep the ensemble mean."""
        from scipy.linalg import lapack

        draws = self.normal("rotation", range(members - 1), np.arange(members - 1))
        factors, scales, *_ = lapack.dgeqrf(draws)
        turn = lapack.dorgqr(factors, scales)[0] * np.sign(factors.diagonal())
        zero_sum = _zero_sum_basis(members)
        return zero_sum.T @ turn @ zero_sum + 1 / members


@lru_cache(maxsize=4)
def _zero_sum_basis(members: int) -> np.ndarray:
    from scipy.linalg import helmert

    return helmert(members)
