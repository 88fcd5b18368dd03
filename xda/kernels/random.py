"""Random draws that depend on what they are for, and not on when or where they are made."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np

Seed = int | np.integer | np.random.Generator | np.random.SeedSequence | np.random.BitGenerator


@dataclass(frozen=True)
class Streams:
    """Independent streams, keyed by seed, cycle, purpose and member."""

    seed: int
    cycle: int = 0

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

    def _sequence(self, purpose: str) -> np.random.SeedSequence:
        key = (self.cycle, zlib.crc32(purpose.encode()))
        return np.random.SeedSequence(self.seed, spawn_key=key)

    def generator(self, purpose: str) -> np.random.Generator:
        """A generator for draws that are always made all at once."""
        return np.random.default_rng(self._sequence(purpose))

    def normal(self, purpose: str, members: int, index: np.ndarray) -> np.ndarray:
        """Standard normal draws (members, *index.shape): element `index` of each member's stream.

        A tile needs scattered elements of a stream, which NumPy's generators cannot jump to.
        SplitMix64 (Steele et al. 2014) can, since its n-th output is a hash of n.
        """
        from scipy.special import ndtri

        keys = self._sequence(purpose).generate_state(members, np.uint64)
        bits = np.add.outer(keys, index.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            bits ^= bits >> np.uint64(shift)
            bits *= np.uint64(factor)
        return ndtri(((bits >> np.uint64(12)) + 0.5) * 2.0**-52)

    def rotation(self, members: int) -> np.ndarray:
        """A uniformly random orthogonal matrix among those that keep the ensemble mean."""
        from scipy.linalg import helmert

        q, r = np.linalg.qr(self.generator("rotation").standard_normal((members - 1,) * 2))
        zero_sum = helmert(members)
        return zero_sum.T @ (q * np.sign(np.diag(r))) @ zero_sum + 1 / members
