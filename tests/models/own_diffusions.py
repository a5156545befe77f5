"""Diffusions as a user would write them."""

import jax
import jax.numpy as jnp

import rsjax as rs


class Decaying(rs.Diffusion):
    near: jax.Array = rs.parameter(lower=0.001, upper=1)
    far: jax.Array = rs.parameter(lower=0.001, upper=1)

    def log_transform(self, z, time):
        return (
            z * (z - 1) / 2 * (self.far * time - (self.near - self.far) * jnp.expm1(-2 * time) / 2)
        )


class Normal(rs.Diffusion):
    width: jax.Array = rs.parameter(lower=1, upper=100)

    def volatility(self, time, spot, state):
        return self.width / spot


class HestonsNumbers(rs.Diffusion):
    v0: jax.Array = rs.parameter(1e-4, 4, state=True)
    kappa: jax.Array = rs.parameter(0.01, 20)
    theta: jax.Array = rs.parameter(1e-4, 4, long_run=True)
    xi: jax.Array = rs.parameter(0.01, 5)
    rho: jax.Array = rs.parameter(-0.99, 0.99)


class HestonsTransform(HestonsNumbers):
    def log_transform(self, z, time):
        b = self.kappa - self.rho * self.xi * z
        d = jnp.sqrt(b * b - self.xi**2 * z * (z - 1))
        g, decay = (b - d) / (b + d), jnp.exp(-d * time)
        by_level = (b - d) * time - 2 * jnp.log((1 - g * decay) / (1 - g))
        by_variance = (b - d) * (1 - decay) / (1 - g * decay)
        return (self.kappa * self.theta * by_level + self.v0 * by_variance) / self.xi**2


class HestonsEquation(HestonsNumbers):
    def initial_state(self):
        return {"v": self.v0}

    def state_correlation(self):
        return self.rho

    def volatility(self, time, spot, state):
        return jnp.sqrt(jnp.maximum(state["v"], 1e-12))

    def next_state(self, time, spot, state, dt, dW):
        sigma = self.volatility(time, spot, state)
        return {"v": state["v"] + self.kappa * (self.theta - sigma**2) * dt + self.xi * sigma * dW}


class Sabr(rs.Diffusion):
    alpha: jax.Array = rs.parameter(0.01, 20)
    nu: jax.Array = rs.parameter(0.01, 3)
    rho: jax.Array = rs.parameter(-0.95, 0.95)
    beta: jax.Array = rs.parameter(fitted=False, default=0.5)

    def initial_state(self):
        return self.alpha

    def state_correlation(self):
        return self.rho

    def volatility(self, time, spot, state):
        return state * spot ** (self.beta - 1)

    def next_state(self, time, spot, state, dt, dW):
        return state * jnp.exp(self.nu * dW - self.nu**2 * dt / 2)
