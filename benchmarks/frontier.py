"""Draw error against time on the Heston surface: `python -m benchmarks.frontier PICTURE.png`."""

import sys

import foureng
import QuantLib as ql
from matplotlib.figure import Figure

import rsjax as rs
from benchmarks import fourier, surface
from benchmarks.harness import measure


def pricers():
    """Each library's way to trade time for accuracy."""

    def ours(tolerance):
        method = rs.Fourier(tolerance)
        return lambda: rs.price(surface.heston, fourier.CALLS, surface.SPOT, method)

    def laguerre(order):
        return fourier.quantlib(lambda model: ql.AnalyticHestonEngine(model, order))

    def cos(terms):
        def grid(forward):
            cumulants = foureng.heston_cumulants(forward, fourier.COS_HESTON)
            return foureng.cos_auto_grid(cumulants, N=terms, L=10.0)

        return fourier.cos("heston", fourier.COS_HESTON, grid)

    return {
        "rsjax, by tolerance": [ours(10.0**-digits) for digits in (3, 5, 8, 11, 13)],
        "fourier-option-pricer, COS by terms": [cos(2**n) for n in range(6, 11)],
        "QuantLib, Gauss-Laguerre by order": [laguerre(order) for order in (16, 32, 64, 128, 192)],
        "QuantLib, exponential fitting": [fourier.quantlib()],
    }


if __name__ == "__main__":
    exact, figure = fourier.exact_heston(), Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for label, calls in pricers().items():
        timings = [measure(call, budget=0.5) for call in calls]
        errors = [fourier.miss(timing, exact) for timing in timings]
        axes.loglog([timing.seconds * 1e3 for timing in timings], errors, "o-", label=label)
    axes.set(xlabel="milliseconds for 1,000 Heston prices", ylabel="largest error / spot")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(sys.argv[1], dpi=110)
