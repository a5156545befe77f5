import jax
import jax.numpy as jnp

from rsjax.execution import compiling


def test_it_works_alone_and_under_every_transformation():
    cube = compiling.jit(lambda x: x**3)
    assert cube(2.0) == jax.jit(cube)(2.0) == jax.jit(lambda: cube(2.0))() == 8
    assert jax.grad(cube)(2.0) == 12 and jax.vmap(cube)(jnp.ones(1)) == 1


def test_a_setting_that_xla_lacks_is_left_out(monkeypatch):
    monkeypatch.setattr(compiling, "OPTIONS", {"xla_cpu_no_such_setting": True})
    assert compiling.jit(lambda x: x + 1)(1.0) == 2


def test_this_xla_has_the_settings():
    assert compiling._known(*compiling.OPTIONS.items()) == compiling.OPTIONS
