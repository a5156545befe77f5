"""Monte Carlo: any contract under any model, with Greeks on common random numbers."""

from rsjax.methods.monte_carlo.method import MonteCarlo
from rsjax.methods.monte_carlo.simulation import Simulation, simulate

__all__ = ["MonteCarlo", "Simulation", "simulate"]
