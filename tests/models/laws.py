"""Jump laws as a user would write them, outside the package."""

import jax
import jax.numpy as jnp

import rsjax as rs


class Gamma(rs.Levy):
    """Falls only. Its moments end at a branch point."""

    shape: jax.Array = rs.parameter(lower=0.01, upper=50)
    scale: jax.Array = rs.parameter(lower=0.001, upper=0.9)

    def exponent(self, z):
        return -self.shape * jnp.log(1 + self.scale * z)

    def sample(self, key, time):
        return -self.scale * jax.random.gamma(key, self.shape * time)


class DoubleExponential(rs.Levy):
    """Kou's law. Its moments end at poles, past which the formula is real again."""

    rises: jax.Array = rs.parameter(0, 20)
    falls: jax.Array = rs.parameter(0, 20)
    up: jax.Array = rs.parameter(0.001, 0.9)
    down: jax.Array = rs.parameter(0.001, 0.9)

    def exponent(self, z):
        return self.rises * (1 / (1 - self.up * z) - 1) + self.falls * (1 / (1 + self.down * z) - 1)

    def partial_moment(self, power, size):
        below = jnp.exp((power + 1 / self.down) * jnp.minimum(size, 0))
        above = -jnp.expm1((power - 1 / self.up) * jnp.maximum(size, 0))
        return self.falls * below / (1 + self.down * power) + self.rises * above / (
            1 - self.up * power
        )


class OneSize(rs.Levy):
    """Jumps all of one size, so that the transform's modulus keeps coming back."""

    rate: jax.Array = rs.parameter(0, 100)
    move: jax.Array = rs.parameter(-1, 1)

    def exponent(self, z):
        return self.rate * jnp.expm1(self.move * z)


class CountedJumps(rs.Levy):
    """Merton's law. Its sampler counts the jumps, which is a step in their rate."""

    rate: jax.Array = rs.parameter(0, 20)
    mean: jax.Array = rs.parameter(-1, 1)
    std: jax.Array = rs.parameter(0, 1)

    def exponent(self, z):
        return self.rate * jnp.expm1(self.mean * z + (self.std * z) ** 2 / 2)

    def sample(self, key, time):
        counting, sizing = jax.random.split(key)
        count = jax.random.poisson(counting, self.rate * time)
        return self.mean * count + self.std * jnp.sqrt(count) * jax.random.normal(sizing)
