"""One implicit stage of the one-factor grid, with or without early exercise.

Write A = M - h C, for the tridiagonal M, the step h, and the coupling C of jumps and switches.
Without exercise the stage is A u = b. With an exercise value g it is the linear complementarity
problem min(u - g, A u - b) = 0, which for any positive diagonal W is the equation

    F(u) = u - g - max(m, 0) = 0,   with the margin m = u - g - W (A u - b).

It is solved by the semismooth Newton method (Hintermüller, Ito and Kunisch 2002; for American
options, Forsyth and Vetzal 2002). C is left out of the Jacobian, so that each iteration is one
tridiagonal solve (d'Halluin, Forsyth and Labahn 2004):

    u <- u - (I - H + H W M)^-1 F(u),   with H = 1 where m > 0 and the option is held, else 0.

Unlike those sources, we round off the corner of the max, which puts the exercise boundary between
nodes: see `Stage.margin`. Derivatives come from the implicit function theorem, F' du = -dF.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from rsjax._numerics import loops
from rsjax._numerics.elementary import keep
from rsjax._numerics.stepping import converge, solve_stage
from rsjax._numerics.tridiagonal import Tridiagonal
from rsjax.methods.backward.coupling import Coupling
from rsjax.methods.backward.kinks import positive_part, share

_TOLERANCE = 3e-9
# The iterations that the slowest of many options usually takes.
_USUAL = 7
# Of what a derivative's guess misses.
_DERIVATIVE_TOLERANCE = 2e-4
# Where nothing diffuses, this keeps the rounded corner within a few steps' cost of waiting.
_LEAST_DIFFUSION_NUMBER = 0.25


class Stage(NamedTuple):
    """The terms of F."""

    matrix: Tridiagonal
    """M."""
    coupling: Coupling
    """C."""
    step: Array
    """h."""
    right: Array
    """b."""
    obstacle: Array | None
    """g."""
    last_obstacle: Array | None
    """g before the step h, which differs if the nodes move or dividends accrue."""
    scaling: Array
    """W: see `row_scaling`."""
    events: Array
    """The jumps and switches expected in h. An iteration leaves events / (1 + events) undone."""
    magnitude: Array
    """The size of value that the tolerance is relative to."""

    def linear_residual(self, u: Array) -> Array:
        """W (A u - b)."""
        return self.scaling * (self.matrix(u) - self.step * self.coupling(u) - self.right)

    def margin(self, u: Array) -> tuple[Array, Array]:
        """m, and the width over which the corner of max(m, 0) is rounded off.

        By smooth pasting, u - g = gamma (x - s)^2 / 2 beside the exercise boundary s. Differences
        are exact for that parabola, wherever s falls in its cell, if the width is gamma dx^2 / 2.
        At s the equation ties gamma to the cost of waiting a step, A g - g: the width is that
        cost over the diffusion number.
        """
        g = self.obstacle
        assert g is not None and self.last_obstacle is not None
        coupled = lax.stop_gradient(self.step * self.coupling(u))
        cost_of_waiting = self.matrix(g) - coupled - self.last_obstacle
        width = cost_of_waiting / _diffusion_number(self.matrix)
        return u - g - self.linear_residual(u), jnp.where((g > 0) & (cost_of_waiting > 0), width, 0)

    def residual(self, u: Array) -> tuple[Array, Array]:
        """F(u) and H."""
        if self.obstacle is None:
            return self.linear_residual(u), jnp.ones(())
        margin, width = map(keep, self.margin(u))
        return u - self.obstacle - positive_part(margin, width), keep(share(margin, width))

    def jacobian(self, held: Array) -> Tridiagonal:
        """I - H + H W M."""
        below, middle, above = (held * self.scaling * band for band in self.matrix)
        return Tridiagonal(below, 1 - held + middle, above)


def row_scaling(matrix: Tridiagonal, sign: Array) -> Array:
    """The W with which one node enters the rounded corner just as its neighbour leaves.

    Otherwise the corner would now and then hold two nodes or none, and volga would be noisy.
    """
    number = _diffusion_number(matrix)
    # The neighbour on the side where the option is held: below for a call, above for a put.
    link = jnp.where(sign > 0, matrix.below, matrix.above)
    neighbour = jnp.where(sign > 0, jnp.roll(number, 1, -1), jnp.roll(number, -1, -1))
    return 1 / (number * jnp.clip(1 + link / neighbour, 0.1, 1))


def _diffusion_number(matrix: Tridiagonal) -> Array:
    """About variance h / dx^2."""
    return _LEAST_DIFFUSION_NUMBER + jnp.abs(matrix.middle - 1)


@eqx.filter_custom_jvp
def solve(stage: Stage, guess: Array) -> tuple[Array, Array]:
    """The root of F, and the residual that is left if the iterations ran out."""
    rounding = 16 * jnp.finfo(guess.dtype).eps
    # The share of a residual that the correction made from it may leave.
    contraction = jnp.clip(stage.events, 0 if stage.obstacle is None else 0.03, 1)

    def newton(u: Array) -> tuple[Array, Array]:
        residual, held = stage.residual(u)
        size = stage.magnitude + jnp.abs(u)
        relative = (jnp.abs(residual) - rounding * size) / (stage.scaling * size)
        return u - stage.jacobian(held).solve(residual), contraction * relative.max()

    u, error = converge(newton, guess, jnp.full((), jnp.inf, guess.dtype), _TOLERANCE, _USUAL)
    return u, jnp.where(error <= _TOLERANCE, 0, error * stage.magnitude)


@solve.def_jvp
def _solve_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """One step of Newton's method from the guess's derivative: (I - H + H W A) du = -dF."""
    (stage, guess), (d_stage, d_guess) = primals, tangents
    u, error = solve(stage, guess)
    u, du = loops.saved(u), jnp.zeros_like(u) if d_guess is None else d_guess
    (_, held), (missed, _) = eqx.filter_jvp(Stage.residual, (stage, u), (d_stage, du))
    jacobian, weight = stage.jacobian(held), held * stage.scaling * stage.step
    matrix = Partial(_linearised, jacobian, weight, stage.coupling)
    du -= solve_stage(matrix, jacobian, missed, stage.events, _DERIVATIVE_TOLERANCE, 1.0, False)
    return (u, error), (du, jnp.zeros_like(error))


def _linearised(jacobian: Tridiagonal, weight: Array, coupling: Coupling, du: Array) -> Array:
    return jacobian(du) - weight * coupling(du)
