"""Random numbers that depend on the seed and the path, not on the block or the device.

Each path has short streams of its own, from xoroshiro64** (Blackman and Vigna 2021, "Scrambled
linear pseudorandom number generators"), which Threefry seeds from the path's number. The numbers
are made in single precision, which vectorises twice as wide and gives both precisions one path.
The tails use all 32 bits of a word, so normals reach 6.3 standard deviations.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry2x32_p

from rsjax._core.checks import is_traced, whole
from rsjax._numerics import elementary as el
from rsjax.models.schemes import Draw, rough_log

GROUPS = 32
"""Paths are summed in this many groups. With Sobol points, each is scrambled independently."""

_SOBOL_DIMENSIONS, _FEWEST_SOBOL_BITS = 512, 12
_MOST_ROTATED_DATES = 256
_STEPS, _DATES, _START, _SCRAMBLE, _MEASURE, _OWN = range(6)
# A rational fit of sqrt(2) erfinv(x) / x in w = -log(1 - x^2), to 1.2e-7 for w up to 21.6.
_ABOVE = [1.25331428, 0.452900262, 0.0899888613, 0.0119024687, 1.00252913e-3, 2.92120787e-5]
_BELOW = [1.0, 0.0995655881, 0.0326913907, 2.29147239e-3, 1.69753864e-4, 1.00380314e-6]

Streams = tuple[Array, Array]


def seed_word(seed: int | Array) -> Array | np.uint32:
    """The user's seed, checked, or a word drawn from their JAX key."""
    dtype, shape = getattr(seed, "dtype", None), getattr(seed, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) and shape:
        raise ValueError(f"seed must be one key, got {shape} of them: map over them with jax.vmap")
    if dtype is not None and (
        jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or (dtype, shape) == (np.uint32, (2,))
    ):
        return jax.random.bits(seed, dtype=jnp.uint32)
    if is_traced(seed):
        return _word(seed)
    return np.uint32(whole("seed", seed, at_least=0, at_most=2**32 - 1))


@jax.jit
def threefry(*words: Array | int) -> Streams:
    """Threefry of a key and a counter, two words each."""
    # The primitive needs four arrays of one shape, also along the axes that `vmap` adds.
    zero = functools.reduce(jnp.bitwise_and, map(_word, words), jnp.uint32(0))
    return tuple(threefry2x32_p.bind(*(zero | _word(word) for word in words)))


def _rotated(word: Array, bits: int) -> Array:
    return (word << bits) | (word >> (32 - bits))


def advance(streams: Streams) -> Streams:
    first, mixed = streams[0], streams[0] ^ streams[1]
    return _rotated(first, 26) ^ mixed ^ (mixed << 9), _rotated(mixed, 13)


def _output(streams: Streams) -> Array:
    return _rotated(streams[0] * np.uint32(0x9E3779BB), 5) * 5


def normal_quantile(centred: Array, tail: Array) -> Array:
    """At (1 + centred) / 2, where `tail` is 1 - |centred| with its own digits.

    Ending in a division, it is computed once however often it is read.
    """
    w = -rough_log(tail * (2 - tail))
    return centred * el.polynomial(w, _ABOVE) / el.polynomial(w, _BELOW)


def sobol_directions(units: int) -> np.ndarray:
    """Direction numbers for so many units, by dimension and bit, with their bits reversed."""
    return _directions(max(_FEWEST_SOBOL_BITS, ((units - 1) // GROUPS).bit_length()))


@functools.cache
def _directions(bits: int) -> np.ndarray:
    from scipy.stats import qmc

    engine, columns = qmc.Sobol(_SOBOL_DIMENSIONS + 1, scramble=False, bits=32), []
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


class RandomNumbers(NamedTuple):
    """The random numbers of one block. Arrays of paths end in the two axes `shape`."""

    seed: Array
    units: Array
    """The number of each path, or of each antithetic pair."""
    antithetic: bool = False
    directions: Array | None = None
    """With Sobol points: unit u is point u // GROUPS of the scrambling u % GROUPS."""
    reserved: int = 0
    """The Sobol dimensions that go to `date_normals`."""
    is_coarse: Array | None = None
    """Whether several planned steps are taken as one, in a program that may measure their bias."""

    @property
    def shape(self) -> tuple[int, int]:
        return 1 + self.antithetic, len(self.units)

    def start(self) -> Draw:
        """The draw that picks today's regime."""
        return self._draw(threefry(self.seed, _START, self.units, 0)[0])

    def coin(self) -> Array:
        """+1 or -1 for each path, and opposite on the two of an antithetic pair."""
        if self.antithetic:
            return jnp.array([[1.0], [-1.0]])
        if self.directions is None:
            words = threefry(self.seed, _MEASURE, self.units, 0)[0]
        else:
            words = self._sobol(jnp.asarray(_SOBOL_DIMENSIONS))
        return jnp.where(words >> 31 == 0, 1.0, -1.0)[None]

    def keys(self, streams: Streams) -> Array:
        """A JAX key for each path, from the last of the `streams`."""
        mirror = jnp.arange(self.shape[0], dtype=jnp.uint32)[:, None]
        words = threefry(streams[0][-1], streams[1][-1], mirror, 0)
        return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")

    def streams(self, count: int) -> Streams:
        """The state of `count` streams, for the steps of each unit."""
        return threefry(self.seed, _STEPS, self.units, jnp.arange(count)[:, None])

    def branch(self, streams: Streams, count: int) -> Streams:
        """The state of `count` new streams, from the last of these."""
        return threefry(streams[0][-1], streams[1][-1], jnp.arange(count)[:, None], 1)

    def step_draws(self, streams: Streams, slot: Array) -> list[Draw]:
        """A draw from each stream. `slot` numbers the draws that get Sobol points, or is -1."""
        count = len(streams[0])
        first = jnp.where(slot < 0, _SOBOL_DIMENSIONS, self.reserved + slot * count)
        words = self._stratified(_output(streams), first + jnp.arange(count)[:, None])
        return [self._draw(word) for word in words]

    def own_streams(self, count: int, shape: tuple[int, ...]) -> Streams:
        """The state of `count` streams, which each path of this `shape` advances for itself."""
        numbers = jnp.arange(2 * count).reshape(count, *[1] * (len(shape) - 2), 2, 1)
        words = threefry(self.seed, _OWN, self.units, numbers[..., : shape[-2], :])
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *shape)), words)

    def own_draws(self, streams: Streams) -> list[Draw]:
        draws = (self._replace(antithetic=False)._draw(word) for word in _output(streams))
        return [Draw(*(x[..., 0, :] for x in draw)) for draw in draws]

    def date_by_date(self, count: int) -> tuple[Callable[[Any, Array], tuple[Any, Array]], Any]:
        """`date_normals` one at a time: a function of a state and a number, and its state."""
        if self.directions is not None:
            normals = self.date_normals(count)
            return lambda state, number: (state, normals[number]), ()
        stream = threefry(self.seed, _DATES, self.units, 0)
        return lambda state, _: (advance(state), self._draw(_output(state)).normal), stream

    def date_normals(self, count: int) -> Array:
        """Independent normals for `count` dates, along a first axis."""
        stream = threefry(self.seed, _DATES, self.units, 0)
        _, words = lax.scan(lambda x, _: (advance(x), _output(x)), stream, length=count)
        normals = self._draw(self._stratified(words, jnp.arange(count)[:, None])).normal
        if self.directions is None or count > _MOST_ROTATED_DATES:
            return normals
        # The principal components of a random walk put its broad shape on the best dimensions.
        odd = 2 * np.arange(count) + 1
        rotation = np.cos(np.outer(odd, odd) * np.pi / (4 * count + 2)) / math.sqrt(
            count / 2 + 0.25
        )
        return jnp.tensordot(rotation, normals, 1, precision="highest")

    def _stratified(self, words: Array, dimension: Array) -> Array:
        """Sobol's coordinate in place of `words`, as far as the dimensions go."""
        if self.directions is None:
            return words
        return jnp.where(dimension < _SOBOL_DIMENSIONS, self._sobol(dimension), words)

    def _sobol(self, dimension: Array) -> Array:
        """A coordinate of each unit's point, with Owen's scrambling.

        That is done by hashing, as in Burley (2020, "Practical hash-based Owen scrambling"): in a
        product, a bit changes only the bits above it.
        """
        assert self.directions is not None
        point, word = _word(self.units // GROUPS), jnp.uint32(0)
        directions = self.directions.at[dimension].get(mode="clip")
        for bit in range(directions.shape[-1]):
            word = word ^ ((point >> bit) & 1) * directions[..., bit]
        offset, factor = threefry(self.seed, _SCRAMBLE, self.units[0] % GROUPS, dimension)
        word = (word + offset) * (factor | 1)
        for even in 0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6:
            word = word ^ word * np.uint32(even)
        return jnp.asarray(_reversed(word))

    def _draw(self, words: Array) -> Draw:
        # Read as signed, the words wrap half way round, which keeps Sobol's strata intact.
        signed = lax.bitcast_convert_type(words, jnp.int32)[..., None, :]
        from_end = signed ^ (signed >> 31) ^ np.int32(2**31 - 1)
        centred, tail = ((x.astype(jnp.float32) + 0.5) * 2.0**-31 for x in (signed, from_end))
        normal = normal_quantile(centred, tail)
        if self.antithetic:
            signs = np.array([[1], [-1]], np.float32)
            centred, normal = centred * signs, normal * signs
        exponential = -rough_log(jnp.where(centred > 0, tail, 2 - tail) / 2)
        beyond = tail.astype(float) / 2
        uniform = jnp.minimum(jnp.where(centred > 0, 1 - beyond, beyond), 1 - el.precision().epsneg)
        return Draw(uniform, normal.astype(float), jnp.maximum(exponential, 2.0**-25).astype(float))
