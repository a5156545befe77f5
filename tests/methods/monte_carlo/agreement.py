"""The comparison of a sampled figure with its true value."""

import numpy as np


def agree(found, value, *, slack=1e-9, error=0.0, cap=0.015):
    """`found`, with its stated error, is within four errors of a `value` that has its own `error`.

    An inflated error would pass that, so it may be at most the share `cap` of the value. A value
    that is small beside the others counts as a fifth of the largest.
    """
    (mean, stated), value = found, np.asarray(value, float)
    np.testing.assert_array_less(abs(mean - value), 4 * np.hypot(stated, error) + slack)
    size = np.maximum(abs(value), abs(value).max() / 5)
    np.testing.assert_array_less(stated, cap * size + 1e-9, err_msg="the error is too large")
