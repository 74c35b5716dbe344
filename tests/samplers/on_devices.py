"""Run by ``test_parallel.py``, in a process with four virtual CPU devices."""

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import gumfield as gf

DGUM, POTTS = gf.DGUM(3, gf.Matern(0.9)), gf.Potts(2, 1.5)


def draw(key, kappa):
    return (
        gf.DGUM(3, gf.Matern(kappa)).sample(key, (6, 10), padding=10),
        DGUM.sample(key, (9,), method="spectral", n_bands=99),
        POTTS.sample(key, (6, 10)),
    )


def unchanged(function):
    return function


def by_hand(function):
    return jax.shard_map(function, in_specs=P("maps"), out_specs=P("maps"))


def on_mesh(kind, wrap):
    mesh = jax.make_mesh((4,), ("maps",), (kind,))
    with jax.set_mesh(mesh):
        return jax.jit(wrap(jax.vmap(draw)))(*jax.device_put(given, NamedSharding(mesh, P("maps"))))


given = jax.random.split(jax.random.key(0), 4), np.linspace(0.8, 1.4, 4, dtype=np.float32)
alone = jax.jit(draw)
expected = [np.stack(parts) for parts in zip(*map(alone, *given), strict=True)]
for results in (
    jax.pmap(draw)(*given),
    on_mesh(AxisType.Auto, unchanged),
    on_mesh(AxisType.Explicit, unchanged),
    on_mesh(AxisType.Auto, by_hand),
):
    for found, fields in zip(results, expected, strict=True):
        assert [len(shard.data) for shard in found.addressable_shards] == [1] * 4
        np.testing.assert_array_equal(found, fields)


def other_forms(key, kappa):
    turned = gf.GaussianField(gf.Matern((kappa, 2), angle=0.3))
    return (
        turned.sample(key, (6, 9), padding=10, n_samples=9),
        turned.sample(key, (6, 9), method="spectral", n_samples=9),
        DGUM.sample(key, (4, 5, 6), method="spectral"),
        gf.Potts(3, kappa).sample(key, (4, 256), periodic=True),
        gf.Potts(3).sample(key, (4, 16), n_samples=130),
        gf.Potts(9).sample(key, (5, 7), periodic=True, n_samples=9, n_sweeps=2),
        POTTS.sample(key, (5, 7), method="sequential"),
    )


# Sharding's faults show when a function is traced, which is quicker than compiling it.
for kind, wrap in [(AxisType.Explicit, unchanged), (AxisType.Auto, by_hand)]:
    with jax.set_mesh(jax.make_mesh((4,), ("maps",), (kind,))):
        traced = jax.jit(wrap(jax.vmap(other_forms))).trace(*jax.device_put(given, P("maps")))
    assert all(
        each.sharding.spec[0] == "maps" for each in traced.out_info if kind.name == "Explicit"
    )

# What is set up on a mesh serves off it too.
with jax.set_mesh(jax.make_mesh((4,), ("maps",))):
    jax.eval_shape(lambda key: DGUM.sample(key, (6, 10), padding=10), 0)
assert len(DGUM.sample(0, (6, 10), padding=10).devices()) == 1

# Work on threads stays on the device of its key, or the default one.
other = jax.devices()[2]
for options in ({"shape": (512, 512)}, {"shape": (32, 32), "n_samples": 64}):
    placed = DGUM.sample(jax.device_put(jax.random.key(0), other), periodic=True, **options)
    with jax.default_device(other):
        by_default = DGUM.sample(0, periodic=True, **options)
    assert placed.devices() == by_default.devices() == {other}
    np.testing.assert_array_equal(placed, by_default)
