"""The pricing methods, and the choice among them."""

from rsjax.contracts import Contract
from rsjax.methods.base import Estimate, Method
from rsjax.methods.fft import FFT
from rsjax.methods.fixed_point import FixedPoint
from rsjax.methods.forward import ForwardEquation
from rsjax.methods.fourier import Fourier
from rsjax.methods.grid import Grid
from rsjax.methods.lattice import Lattice
from rsjax.methods.monte_carlo import MonteCarlo
from rsjax.methods.occupation_time import OccupationTime
from rsjax.methods.saddlepoint import Saddlepoint
from rsjax.models import Model

__all__ = ["METHODS", "Estimate", "Method", "choose"]

# Best first, since the default is the first that applies. The order is: fourier,
# forward-equation, grid, monte-carlo, then the papers' methods.
METHODS: dict[str, type[Method]] = {
    "fourier": Fourier,
    "forward-equation": ForwardEquation,
    "grid": Grid,
    "monte-carlo": MonteCarlo,
    "lattice": Lattice,
    "fft": FFT,
    "occupation-time": OccupationTime,
    "fixed-point": FixedPoint,
    "saddlepoint": Saddlepoint,
}

# Making it anew would take a twentieth of a fast price.
_FOURIER = Fourier()
# A transform with no closed form takes five times as long for two more digits, and may miss them.
_APPROXIMATE = Fourier(1e-6)


def choose(model: Model, contract: Contract, method: Method | None) -> Method:
    """`method` if it applies, or without one the best that does."""
    if method is not None and not isinstance(method, Method):
        raise ValueError(f"method must be a method such as Fourier(), got {method!r}")
    kind, contract = type(contract).__name__, contract._remainder()
    reason = None if method is None else method.unsupported_reason(model, contract)
    if method is not None and reason is None:
        return method
    fourier = _FOURIER if model.diffusion.is_exact else _APPROXIMATE
    defaults = (fourier if make is Fourier else make() for make in METHODS.values())
    able = (default for default in defaults if default.unsupported_reason(model, contract) is None)
    if method is None and (best := next(able, None)):
        return best
    if reason is None:
        last_resort = MonteCarlo().unsupported_reason(model, contract)
        reason = f"no method covers it, and for MonteCarlo, {last_resort}"
    name = "rsjax" if method is None else type(method).__name__
    others = ", ".join(type(other).__name__ for other in able) or "none"
    raise ValueError(
        f"{name} cannot price this {kind} under this model: {reason}. Methods that can: {others}."
    )
