"""Matrix products that keep all their digits on any device."""

import jax.numpy as jnp
from jax import Array


def matmul(left: Array, right: Array) -> Array:
    """A GPU rounds single precision's factors unless it is asked not to.

    Double precision needs no asking, which on a CPU makes a product with a vector 9 times slower.
    """
    is_double = jnp.result_type(left, right) == jnp.float64
    return jnp.matmul(left, right, precision=None if is_double else "highest")
