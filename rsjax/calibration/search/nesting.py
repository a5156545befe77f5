"""A fit as a point of a larger family, which can then do no worse."""

import jax
import numpy as np

from rsjax.calibration.search.space import Space
from rsjax.models import Heston, Model, RoughHeston
from rsjax.models.diffusion_sum import as_diffusion
from rsjax.models.jumps import Jumps


def nested_start(model: Model, space: Space) -> np.ndarray | None:
    """The point of the space that has this model's prices, or None if it is not nested there."""
    wide = space.family.model(space.origin)
    own, jumps = model.diffusion, model.jumps
    if isinstance(own, Heston) and isinstance(wide.diffusion, RoughHeston):
        own = wide.diffusion._with(**vars(own) | {"hurst": np.array(0.5)})
    elif isinstance(own, Heston) and len(wide.diffusion.parts) == 2:
        own = as_diffusion([own, own._with(v0=np.zeros(()), theta=np.zeros(()), xi=own.xi / 3)])
    if jumps is None and isinstance(wide.jumps, Jumps):
        jumps = wide.jumps._with(intensity=jax.tree.map(np.zeros_like, wide.jumps.intensity))
    narrow = wide._with(diffusion=own, jumps=jumps)
    if model.regimes > 1:
        moves = np.zeros_like(model.generator) if model.switch_jumps is None else model.switch_jumps
        narrow = narrow._with(generator=model.generator, regime=np.asarray(model.probabilities))
        narrow = narrow._with(switch_jumps=None if wide.switch_jumps is None else moves)
    else:
        narrow = narrow._with(generator=np.ones_like(wide.generator))
    if model.regimes not in (1, wide.regimes) or space.has_start:
        return None
    try:  # Parts of another kind, or more regimes in a parameter, don't fit.
        narrow = jax.tree.map(lambda x, like: np.broadcast_to(x, np.shape(like)), narrow, wide)
    except ValueError:
        return None
    return space.start_at(space.family.vector(narrow))
