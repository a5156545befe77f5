"""Draws the README's picture: `python docs/images/make.py`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import rsjax as rs

fit = rs.calibrate(rs.synthetic_chain(), "rs-merton")
times = np.linspace(0, 2, 505)
simulation = rs.simulate(fit.model, fit.chain.spot, times, paths=5, seed=1)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
rs.plot.smile(fit, [0.04, 0.08, 0.25, 0.5, 1.0], ax=left)
left.set_title("Two regimes fitted to synthetic quotes", loc="left")
rs.plot.paths(simulation, times, ax=right)
right.set_title("Paths of the fitted model", loc="left")
figure.savefig(Path(__file__).with_name("fit.png"), dpi=150)
