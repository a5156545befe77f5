"""Where standard errors mean nothing."""

import numpy as np

from rsjax.estimation.coordinates import MAX_INTENSITY

_FEWEST_VISITS = 10


def strike_out_errors(
    values: dict[str, np.ndarray],
    errors: dict[str, np.ndarray],
    visits: np.ndarray,
    floor: float,
    scale: float,
    shared_jumps: bool,
) -> list[str]:
    """Set to NaN the standard errors that mean nothing, and say why.

    They rest on a likelihood that is nearly quadratic around a maximum inside the bounds.
    """
    flat = {name: np.isnan(error) for name, error in errors.items()}
    rare = visits < _FEWEST_VISITS
    exposure = np.full_like(visits, visits.sum()) if shared_jumps else visits
    margin = np.minimum(values["transition"], 1 - values["transition"])
    never = (margin * visits[:, None] < 1e-2) & (len(visits) > 1)
    causes = [
        (f"sigma is at its floor of {floor:.3g}", values["sigma"] < 1.001 * floor, ["sigma"]),
        ("a transition probability is 0 or 1", never, ["transition"]),
        (f"fewer than {_FEWEST_VISITS} periods were spent", rare, ["mu", "sigma", "transition"]),
    ]
    if "intensity" in values:
        intensity, jumps = values["intensity"], ["intensity", "jump_mean", "jump_std"]
        few = intensity * exposure < 3
        causes += [
            ("fewer than 3 jumps were seen", few, jumps),
            (
                f"intensity is at its cap of {MAX_INTENSITY:g}",
                intensity > MAX_INTENSITY - 0.01,
                jumps,
            ),
            ("jump_std is 0", (values["jump_std"] < 1e-3 * scale) & ~few, ["jump_std"]),
        ]

    notes = []
    for cause, where, names in causes:
        if where.any():
            regimes = " and ".join(map(str, np.unique(np.nonzero(where)[0])))
            notes.append(f"No standard error for {', '.join(names)}: {cause} in regime {regimes}.")
            for name in names:
                errors[name][where], flat[name][where] = np.nan, False
    if names := [name for name, where in flat.items() if where.any()]:
        notes.append(f"No standard error for {', '.join(names)}: the likelihood is flat there.")
    return notes
