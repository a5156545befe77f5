"""Prices under a pure Levy law by other means than paths. Spots are 100."""

import numpy as np
from scipy import integrate, interpolate, stats


def floating_lookback_call(alpha, beta, delta, rate, maturity):
    """Under the normal inverse Gaussian law, by Spitzer's identity on n dates, extrapolated in n.

    With a_k = E[exp(min(X_k, 0))], the mean m_n of the exponential of the least of X_0 to X_n has
    n m_n = a_1 m_(n-1) + ... + a_n m_0.
    """
    drift = rate - delta * (np.sqrt(alpha**2 - beta**2) - np.sqrt(alpha**2 - (beta + 1) ** 2))

    def shortfall(t):
        """1 - a."""
        law = stats.norminvgauss(alpha * delta * t, beta * delta * t, drift * t, delta * t)
        falls = np.geomspace(1e-9, 6, 4001)
        return integrate.simpson(-np.expm1(-falls) * law.pdf(-falls) * falls, x=np.log(falls))

    knots = np.geomspace(maturity / 2**16, maturity, 80)
    logs = interpolate.CubicSpline(np.log(knots), np.log([shortfall(t) for t in knots]))

    def on_dates(count):
        terms = 1 - np.exp(logs(np.log(maturity * np.arange(1, count + 1) / count)))
        means = np.ones(count + 1)
        for n in range(1, count + 1):
            means[n] = terms[:n] @ means[n - 1 :: -1] / n
        return 100 * (1 - np.exp(-rate * maturity) * means[-1])

    # The error on n dates is (a + b log n) / n.
    counts = 2 ** np.arange(12, 15)
    basis = np.stack([np.ones(3), 1 / counts, np.log(counts) / counts], axis=1)
    return np.linalg.solve(basis, [on_dates(n) for n in counts])[0]


def by_convolution(law, rate, maturity, dates, final, at_date, *, level=100.0, spot=100.0):
    """The value of `final(spots)`, changed by `at_date(spots, values)` on each of equal dates.

    A step of those functions must be at `level`, which lies midway between two nodes.
    """
    size, spacing = 2**15, 2.0**-12
    spots = level * np.exp((np.arange(size) - size / 2 + 0.5) * spacing)
    z = 2j * np.pi * np.fft.rfftfreq(size, spacing)
    psi, growth = (np.asarray(law.exponent(x)) for x in (z, np.ones(1, complex)))
    factor = np.exp(maturity / dates * (psi + z * (rate - growth) - rate))
    values = final(spots) * (spots > level / 25)  # The two ends meet.
    for _ in range(dates):
        values = np.fft.irfft(np.fft.rfft(at_date(spots, values)) * factor)
    return np.interp(spot, spots, values)


def up_and_out_call(law, rate, dates=None, *, rebate=0.0, spot=100.0):
    """For a year, struck at 100, with a barrier at 120. Without `dates`, extrapolated in them."""

    def on_dates(count):
        def watched(spots, values):
            return np.where(spots < 120, values, rebate * (spots < 1200))

        def call(spots):
            return np.maximum(spots - 100, 0)

        return by_convolution(law, rate, 1.0, count, call, watched, level=120.0, spot=spot)

    return on_dates(dates) if dates else 2 * on_dates(256) - on_dates(128)


def american_put(law, rate, strike):
    """For a year, from Bermudans."""

    def put(spots):
        return np.maximum(strike - spots, 0) * (spots > 4)

    def exercised(spots, values):
        return np.maximum(values, put(spots))

    rough, fine = (by_convolution(law, rate, 1.0, n, put, exercised) for n in (128, 256))
    return 2 * fine - rough
