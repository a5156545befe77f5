"""Monte Carlo: any contract under any model, with unbiased Greeks."""

from rsjax.methods.monte_carlo.method import MonteCarlo, estimate_in_pieces
from rsjax.methods.monte_carlo.simulation import Simulation, simulate

__all__ = ["MonteCarlo", "Simulation", "estimate_in_pieces", "simulate"]
