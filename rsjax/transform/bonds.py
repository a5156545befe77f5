"""The law of a zero-coupon bond's price at a future date.

In regime j at time T, the bond that matures later is worth exp(level_j - duration r_T). So its
transform solves the same equations as the bond does, from another start:

    E[exp(-int r dt) price^z] = exp(D(T) r0) p . g(T),
    D(0) = -z duration,    g_j(0) = exp(z level_j)
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rsjax._numerics.exponentials import expm
from rsjax.models.exponent import Term
from rsjax.models.model import Model
from rsjax.models.processes import Process
from rsjax.transform.characteristic import Forwards, coupling, leaving, raw_forwards, today
from rsjax.transform.ordered import ordered_product


class FutureBond(NamedTuple):
    """Y, the log of a bond's price at `expiry` over its forward price, without market curves."""

    model: Model
    expiry: Array
    levels: Array
    """Y in each regime, if the short rate ends where it starts."""
    duration: Array
    raw: Forwards
    """At the expiry and at the bond's maturity."""

    @classmethod
    def of(cls, model: Model, expiry: Array, maturity: Array) -> "FutureBond":
        times = jnp.stack([expiry, maturity, jnp.maximum(maturity - expiry, 0)])
        each = jax.vmap(lambda p: raw_forwards(model._with(regime=p), times))(
            jnp.eye(model.regimes)
        )
        logs = jnp.log(today(model, jnp.exp(each.bond[:, :2])))
        terms = model.short_rate.exponent(-jnp.ones(1)).terms
        duration = -terms[0].at(times[2])[0] if terms else jnp.zeros(())
        raw = Forwards(logs, logs, jnp.full(2, each.error.sum(axis=1).max()))
        return cls(model, expiry, each.bond[:, 2] - logs[1] + logs[0], duration, raw)

    def regime_weights(self) -> Array:
        """The regime's law at expiry in the forward measure, for a rate that has no state."""
        rates = self.model.switching_rates
        diagonal = -rates.sum(axis=1) - jnp.asarray(self.model.rate)
        weights = self.model.probabilities @ expm(diagonal * self.expiry, rates * self.expiry)[1]
        return weights / weights.sum()

    def transform(self, z: Array, steps: Array) -> Array:
        """E[exp(z Y)] in the forward measure, for a vector z. `steps` serve the ordered product."""
        log, terms = self._exponent(z)
        moving = []
        for term in terms:
            shared = term.loading
            if len(shared) > 1:
                shared = lax.stop_gradient(shared.min(axis=0, keepdims=True))
                moving.append(term._with(loading=term.loading - shared))
            log = log + shared * term.integral(self.expiry)
        starts = self.levels[:, None] * z
        if not moving:
            return jnp.exp(log[0] + starts[0])
        # The product starts from ones. Dividing g by its start makes that so, and turns the
        # differences of level into jumps at a switch.
        chain = self.model._with(switch_jumps=self.levels - self.levels[:, None])
        diagonal = jnp.zeros_like(starts) - leaving(chain, z[None])
        top = lax.stop_gradient(starts.real.max(axis=0))
        weights = self.model.probabilities[:, None] * jnp.exp(starts - top)
        scale, factor = ordered_product(
            diagonal, coupling(chain, z[None]), moving, self.expiry, steps, weights
        )
        return jnp.exp(log[0] + scale + top) * factor

    def log_moment_bound(self, power: Array) -> Array:
        """log E[exp(power Y)] with each term at its worst regime; infinite where there is none."""
        log, terms = self._exponent(power)
        log = log[0] + (self.levels[:, None] * power).max(axis=0)
        for term in terms:
            log = log + (term.loading * term.integral(self.expiry)).max(axis=0)
        return jnp.where(jnp.isnan(log), jnp.inf, log)

    def _exponent(self, z: Array) -> tuple[Array, tuple[Term, ...]]:
        """What today's rate adds to the log of the transform, and the terms of psi."""
        start = -self.duration * z[None]
        terms = _terms(self.model.short_rate, start)
        return terms[0].initial * (terms[0].at(self.expiry) - start) - self.raw.bond[0], terms


def _terms(rate: Process, start: Array) -> tuple[Term, ...]:
    """The terms of E[exp(-int r dt + start r_T)]: D, and for a Gaussian rate, its square."""
    (plain, *squares), factor = rate.exponent(-jnp.ones((1, 1))).terms, rate.factor()
    assert factor is not None
    c = jnp.asarray(factor.xi**2 / 2)
    started = _Started(plain.loading, plain.initial, plain, start, factor.kappa, c)
    return started, *(_Squared(x.loading, x.initial, x, started) for x in squares)


class _Started(Term):
    """The solution of D' = -1 - b D + c D^2 from D(0) = w, in terms of the one, -s, from zero:

    D = -s + w s' / (1 - c w s),      int D = -int s - log(1 - c w s) / c.
    """

    plain: Term
    w: Array
    b: Array
    c: Array

    def at(self, time: Array) -> Array:
        s = -self.plain.at(time)
        return self.w * (1 - s * (self.b + self.c * s)) / (1 - self.c * s * self.w) - s

    def integral(self, time: Array) -> Array:
        s = -self.plain.at(time)
        x = -self.c * s * self.w
        small = jnp.abs(x) < 1e-5
        far = jnp.where(small, 1, x)
        ratio = jnp.where(small, 1 - x * (1 / 2 - x / 3), jnp.log1p(far) / far)
        return self.plain.integral(time) + self.w * s * ratio

    def speed(self) -> Array:
        return self.plain.speed() + 2 * self.c * jnp.abs(self.w)


class _Squared(Term):
    """D^2, for c = 0."""

    plain: Term
    root: _Started

    def at(self, time: Array) -> Array:
        return self.root.at(time) ** 2

    def integral(self, time: Array) -> Array:
        s, w = -self.root.plain.at(time), self.root.w
        return self.plain.integral(time) + w * s * (w * (1 - self.root.b * s / 2) - s)

    def speed(self) -> Array:
        return self.plain.speed()
