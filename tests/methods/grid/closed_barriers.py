"""Barriers under Black-Scholes by the method of images, in logarithms so that nothing overflows."""

import numpy as np
from scipy.special import log_ndtr


def _between(low, high, log_weight):
    """exp(log_weight) (N(high) - N(low)), from the nearer tail."""
    low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
    top, bottom = log_ndtr(high), log_ndtr(low)
    return np.where(
        high > low, np.exp(log_weight + top) * -np.expm1(np.minimum(bottom - top, 0)), 0
    )


def _surviving(power, low, high, lower, upper, drift, sigma, maturity):
    """E[exp(power X); low < X < high], on paths of X from 0 that stay between the levels."""
    variance, n = sigma**2 * maturity, np.arange(-3, 4).reshape(-1, *[1] * np.ndim(low + upper))
    low, high, total = np.maximum(low, lower), np.minimum(high, upper), 0
    for sign, image in (1, 2 * n * (upper - lower)), (-1, 2 * upper + 2 * n * (upper - lower)):
        mean = image + drift * maturity
        weight = drift * image / sigma**2 + power * mean + power**2 * variance / 2
        ends = ((x - mean - power * variance) / np.sqrt(variance) for x in (low, high))
        total = total + sign * _between(*ends, weight).sum(axis=0)
    return total


def survival(spot, lower, upper, maturity, sigma, rate, dividend):
    ends = np.log(lower / spot), np.log(upper / spot)
    return _surviving(0, *ends, *ends, rate - dividend - sigma**2 / 2, sigma, maturity)


def knock_out(spot, strike, sign, lower, upper, maturity, sigma, rate, dividend):
    k, lower, upper = (np.log(x / spot) for x in np.broadcast_arrays(strike, lower, upper))
    paying = np.where(sign > 0, k, lower), np.where(sign > 0, upper, k)
    law = lower, upper, rate - dividend - sigma**2 / 2, sigma, maturity
    share, cash = (_surviving(power, *paying, *law) for power in (1, 0))
    return sign * np.exp(-rate * maturity) * (spot * share - strike * cash)


def paid_when_hit(spot, level, maturity, sigma, rate, dividend):
    """The value of 1, paid on reaching one level (Reiner and Rubinstein 1991)."""
    distance, drift = np.log(level / spot), rate - dividend - sigma**2 / 2
    speed, width = np.sqrt(drift**2 + 2 * rate * sigma**2), sigma * np.sqrt(maturity)
    return sum(
        np.exp(
            (drift * distance - side * speed * np.abs(distance)) / sigma**2
            + log_ndtr((side * speed * maturity - np.abs(distance)) / width)
        )
        for side in (1, -1)
    )
