"""Random numbers as a pure function of the seed, the path and the place on the path.

Nothing depends on which paths share a block or a device. The numbers are made in single precision,
which vectorises twice as wide and gives both precisions the same paths.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rsjax.checks import is_traced, whole
from rsjax.models.schemes import Draw

GROUPS = 32
"""Paths are summed in this many groups. With Sobol points, each is scrambled independently."""

_SOBOL_DIMENSIONS = 512
_MOST_ROTATED_DATES = 256
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_STEPS, _DATES, _START, _SCRAMBLE = range(4)


def seed_word(seed: int | Array) -> Array | np.uint32:
    """The user's seed, checked."""
    if is_traced(seed):
        return _word(seed)
    return np.uint32(whole("seed", seed, at_least=0, at_most=2**32 - 1))


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 (Salmon et al. 2011). JAX's own runs as a loop on a CPU and cannot be fused."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    left, right = counter[0] + keys[0], counter[1] + keys[1]
    for round_ in range(20):
        turn = _ROTATIONS[round_ % 8]
        left = left + right
        right = ((right << turn) | (right >> (32 - turn))) ^ left
        if round_ % 4 == 3:
            n = round_ // 4 + 1
            left, right = left + keys[n % 3], right + (keys[(n + 1) % 3] + np.uint32(n))
    return left, right


@functools.cache
def sobol_directions(bits: int) -> np.ndarray:
    """Direction numbers for 2^bits Sobol points, by dimension and bit, with their bits reversed."""
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(_SOBOL_DIMENSIONS, scramble=False, bits=32), []
    for bit in range(bits):  # In Gray-code order, point 2^(k + 1) - 1 is direction k itself.
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        columns.append((engine.random(1)[0] * 2.0**32).astype(np.uint32))
    return np.asarray(_reversed(np.stack(columns, axis=1)))


def _reversed(word: Array | np.ndarray) -> Array | np.ndarray:
    for width, pattern in (1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF):
        mask = np.uint32(pattern)
        word = ((word >> width) & mask) | ((word & mask) << width)
    return (word >> 16) | (word << 16)


def _word(x: Array | int) -> Array:
    return jnp.asarray(x).astype(jnp.uint32)


class Source(NamedTuple):
    """The random numbers of one block. Arrays of paths end in the two axes `shape`."""

    seed: Array
    units: Array
    """The number of each path, or of each antithetic pair."""
    twins: bool = False
    directions: Array | None = None
    """With Sobol points: unit u is point u // GROUPS of the scrambling u % GROUPS."""
    reserved: int = 0
    """The Sobol dimensions that go to `date_normals`."""

    @property
    def shape(self) -> tuple[int, int]:
        return 1 + self.twins, len(self.units)

    def start(self) -> Draw:
        """The draw that picks today's regime."""
        return self._draw(self._words(_START, 0, 0)[0])

    def step_draws(self, leg: Array, turn: Array, slot: Array, count: int) -> list[Draw]:
        """`count` draws for a turn of a leg. `slot` numbers the turns that get Sobol points."""
        pairs = (count + 1) // 2
        words = [word for j in range(pairs) for word in self._words(_STEPS, leg, turn * pairs + j)]
        first = jnp.where(slot < 0, _SOBOL_DIMENSIONS, self.reserved + slot * count)
        return [self._draw(self._stratified(words[j], first + j)) for j in range(count)]

    def date_normals(self, count: int) -> Array:
        """Independent normals for `count` dates, along a first axis."""
        dates = jnp.arange(count)[:, None]
        words = self._stratified(self._words(_DATES, 0, dates)[0], dates)
        normals = self._draw(words).normal
        if self.directions is None or count > _MOST_ROTATED_DATES:
            return normals
        # The principal components of a random walk put its broad shape on the best dimensions.
        odd = 2 * np.arange(count) + 1
        rotation = np.cos(np.outer(odd, odd) * np.pi / (4 * count + 2)) / math.sqrt(count / 2 + 0.25)
        return jnp.tensordot(rotation, normals, 1, precision="highest")

    def _words(self, purpose: int, leg: Array | int, place: Array | int) -> tuple[Array, Array]:
        return threefry((self.seed, _word(4 * leg + purpose)), (_word(self.units), _word(place)))

    def _stratified(self, words: Array, dimension: Array) -> Array:
        """Sobol's coordinate in place of `words`, as far as the dimensions go.

        Owen's scrambling is done by hashing, as in Burley (2020, "Practical hash-based Owen
        scrambling"): in a product, a bit changes only the bits above it.
        """
        if self.directions is None:
            return words
        point, directions = _word(self.units // GROUPS), self.directions.at[dimension].get(mode="clip")
        word = jnp.zeros_like(words)
        for bit in range(directions.shape[-1]):
            word = word ^ ((point >> bit) & 1) * directions[..., bit]
        counter = _word(self.units[0] % GROUPS), _word(dimension)
        offset, factor = threefry((self.seed, _word(_SCRAMBLE)), counter)
        word = (word + offset) * (factor | 1)
        for even in 0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6:
            word = word ^ word * np.uint32(even)
        return jnp.where(dimension < _SOBOL_DIMENSIONS, _reversed(word), words)

    def _draw(self, words: Array) -> Draw:
        top = lax.bitcast_convert_type(words, jnp.int32) >> 8
        # Read as signed, the words wrap half way round, which keeps Sobol's strata intact.
        centred = ((top.astype(jnp.float32) + 0.5) * 2.0**-23)[..., None, :]
        normal = lax.erf_inv(centred) * math.sqrt(2)
        if self.twins:
            signs = np.array([[1], [-1]], np.float32)
            centred, normal = centred * signs, normal * signs
        exponential = jnp.maximum(-jnp.log((1 - centred) / 2), 2.0**-25)
        uniform = (1 + centred.astype(float)) / 2
        return Draw(uniform, normal.astype(float), exponential.astype(float))
