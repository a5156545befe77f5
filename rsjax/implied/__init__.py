"""Volatilities from prices: of European options by Black's formula, and of Americans."""
