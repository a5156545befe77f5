"""The scatter of a panel's gradient, where neighbouring dates err alike."""

import numpy as np

_MOST_PERSISTENCE = 0.99


def long_run_scatter(scores: np.ndarray) -> np.ndarray:
    """Newey and West's (1987) variance of the sum of the dates' scores, in order of time.

    The window is Andrews' (1991), from each score's correlation with the date before. Scores
    that sum to zero lose about a window's share of their variance, which is put back.
    """
    count, scores = len(scores), scores - scores.mean(axis=0)
    squares = (scores**2).sum(axis=0) + np.finfo(float).tiny
    rho = np.clip((scores[1:] * scores[:-1]).sum(axis=0) / squares, 0, _MOST_PERSISTENCE)
    long_run = ((1 + rho) / (1 - rho)) ** 2
    alpha = np.average((2 * rho / (1 - rho**2)) ** 2, weights=long_run)
    window = int(np.clip(1.1447 * (alpha * count) ** (1 / 3) + 1, 1, max(count // 2, 1)))
    # Bartlett's weights are the overlaps of moving sums.
    totals = np.cumsum(np.pad(scores, [(window, window - 1), (0, 0)]), axis=0)
    sums, share = totals[window:] - totals[:-window], window / count
    return sums.T @ sums / window / (1 - share + share**2 / 3)
