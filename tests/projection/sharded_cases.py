"""Checks of the operators on four CPU devices. `test_sharding.py` runs each in a process of its own."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jdcbct
from jdcbct import Geometry, Grid, backproject, fdk, project
from jdcbct.geometry.tilt import tilted

GRID = Grid((4, 10, 10), 4.0)
GEOMETRY = Geometry.circular(np.arange(12) * 30.0 + 3, 100, 150, (5, 14), 5.0, (0, 2))
RANDOM = np.random.default_rng(0)
VOLUME = RANDOM.random(GRID.shape, np.float32)
LINES = RANDOM.random((GEOMETRY.views, *GEOMETRY.shape), np.float32)
EXPLICIT = jax.make_mesh((4,), ("views",))
AUTO = jax.make_mesh((4,), ("views",), (AxisType.Auto,))


def by_view(tree, mesh=EXPLICIT, spec=("views",)):
    return jax.device_put(tree, NamedSharding(mesh, P(*spec)))


def assert_close(found, expected):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        other = np.asarray(other)
        assert np.abs(other).max() > 0
        np.testing.assert_allclose(one, other, atol=1e-4 * np.abs(other).max())


def assert_lines(found, expected, views_on_a_device=3):
    assert_close(found, expected)
    assert {shard.data.shape[-3] for shard in found.addressable_shards} == {views_on_a_device}


def assert_volume(found, expected):
    assert_close(found, expected)
    assert found.sharding.is_fully_replicated and len(found.sharding.device_set) == 4


def assert_no_device_gathers(function, *arguments):
    """A device that never receives the others' views cannot be working on them."""
    program = jax.jit(function).lower(*arguments).compile().as_text()
    assert "all-gather" not in program and "f32[12,5,14]" not in program


def forward(volume, geometry):
    return project(volume, GRID, geometry)


def adjoint(lines, geometry):
    return backproject(lines, GRID, geometry)


def filtered(lines, geometry):
    return fdk(lines, GRID, geometry)


def loss(volume, geometry, lines):
    return jnp.sum((forward(volume, geometry) - lines) ** 2)


def with_and_without_a_set_mesh(mesh=EXPLICIT):
    for context in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
        with context():
            yield


def explicit_mesh():
    geometry, lines = by_view((GEOMETRY, LINES))
    projected = forward(VOLUME, GEOMETRY)
    backprojected = adjoint(LINES, GEOMETRY)
    for _ in with_and_without_a_set_mesh():
        for wrap in (lambda function: function, jax.jit):
            assert_lines(wrap(forward)(VOLUME, geometry), projected)
            assert_volume(wrap(adjoint)(lines, geometry), backprojected)
        assert_volume(adjoint(LINES, geometry), backprojected)
        assert_volume(adjoint(lines, GEOMETRY), backprojected)
        assert_lines(forward(by_view(VOLUME), geometry), projected)  # a volume that is sharded along z
        assert_lines(forward(by_view(VOLUME, spec=()), GEOMETRY), projected, views_on_a_device=12)
    assert_no_device_gathers(forward, VOLUME, geometry)
    assert_no_device_gathers(adjoint, lines, geometry)
    assert "12 views over 360°" in repr(geometry)


def transformations():
    geometry, lines = by_view((GEOMETRY, LINES))
    volumes = np.stack([VOLUME, 2 * VOLUME])
    stack = by_view(np.stack([LINES, 2 * LINES]), spec=(None, "views"))
    projected = forward(volumes, GEOMETRY)
    backprojected = adjoint(np.asarray(stack), GEOMETRY)
    gradient = jax.grad(loss, (0, 1))
    gradients = jax.jit(gradient)(VOLUME, GEOMETRY, LINES)
    for _ in with_and_without_a_set_mesh():
        assert_lines(forward(volumes, geometry), projected)
        assert_volume(adjoint(stack, geometry), backprojected)
        assert_lines(jax.vmap(forward, (0, None))(volumes, geometry), projected)
        assert_volume(jax.jit(jax.vmap(adjoint, (0, None)))(stack, geometry), backprojected)
        assert_close(jax.jit(gradient)(VOLUME, geometry, lines), gradients)
        _, transpose = jax.vjp(lambda volume: forward(volume, geometry), VOLUME)
        assert_volume(transpose(lines)[0], backprojected[0])
        in_lines = jax.jit(jax.grad(lambda lines, geometry: jnp.sum(adjoint(lines, geometry) * VOLUME)))
        assert_lines(in_lines(lines, geometry), projected[0])
    with jax.set_mesh(EXPLICIT):  # outside jit, JAX takes no gradient of any sharded scalar without it
        assert_close(gradient(VOLUME, geometry, lines), gradients)


def tilted_panel():
    cos, sin = np.cos(0.2), np.sin(0.2)
    whole = tilted(GEOMETRY, np.array([[cos, sin, 0], [-sin, cos, 0]]))
    geometry, lines = by_view((whole, LINES))
    assert_lines(forward(VOLUME, geometry), forward(VOLUME, whole))
    assert_volume(jax.jit(adjoint)(lines, geometry), adjoint(LINES, whole))
    assert_volume(jax.jit(jax.grad(loss))(VOLUME, geometry, lines), jax.grad(loss)(VOLUME, whole, LINES))
    assert_volume(filtered(lines, geometry), filtered(LINES, whole))


def other_meshes():
    projected = forward(VOLUME, GEOMETRY)
    backprojected = adjoint(LINES, GEOMETRY)

    geometry, lines = by_view((GEOMETRY, LINES), AUTO)
    for _ in with_and_without_a_set_mesh(AUTO):
        assert_lines(forward(VOLUME, geometry), projected)
        assert_volume(jax.jit(adjoint)(lines, geometry), backprojected)
    assert_no_device_gathers(forward, VOLUME, geometry)
    assert_close(jax.jit(jax.grad(loss))(VOLUME, geometry, lines), jax.grad(loss)(VOLUME, GEOMETRY, LINES))
    unnamed = jax.make_mesh((4,), ("x",), (AxisType.Auto,))
    assert_close(forward(VOLUME, by_view(GEOMETRY, unnamed, ("x",))), projected)

    def own_share(lines, geometry):
        return forward(VOLUME, geometry), jax.lax.psum(adjoint(lines, geometry), "views")

    for mesh in (EXPLICIT, AUTO):
        specs = {"in_specs": P("views"), "out_specs": (P("views"), P())}
        mapped = jax.jit(jax.shard_map(own_share, mesh=mesh, check_vma=False, **specs))
        assert_close(mapped(*by_view((LINES, GEOMETRY), mesh)), (projected, backprojected))

    # Arrays that are on the mesh but not sharded by view.
    volume, lines = by_view((VOLUME, LINES), spec=())
    assert_close(jax.jit(jax.grad(loss))(volume, GEOMETRY, lines), jax.grad(loss)(VOLUME, GEOMETRY, LINES))
    assert_close(filtered(lines, GEOMETRY), filtered(LINES, GEOMETRY))

    square = jax.make_mesh((2, 2), ("scans", "angles"))
    volumes = by_view(np.stack([VOLUME, 2 * VOLUME]), square, ("scans",))
    with jax.set_mesh(square):
        found = jax.vmap(forward, (0, None))(volumes, by_view(GEOMETRY, square, ("angles",)))
    assert_lines(found, np.stack([projected, 2 * projected]), views_on_a_device=6)
    assert found.addressable_shards[0].data.shape[0] == 1
    scans = by_view(np.stack([VOLUME] * 4))
    assert_close(jax.jit(jax.vmap(forward, (0, None)))(scans, GEOMETRY), np.stack([projected] * 4))


def fdk_and_primary():
    image = np.asarray(filtered(LINES, GEOMETRY))
    geometry, lines = by_view((GEOMETRY, LINES))
    for _ in with_and_without_a_set_mesh():
        assert_volume(filtered(lines, geometry), image)
    assert_volume(jax.jit(filtered)(lines, geometry), jax.jit(filtered)(LINES, GEOMETRY))
    assert_volume(filtered(*by_view((LINES, GEOMETRY), AUTO)), image)

    # In the user's own shard_map a share passes for a whole scan, as the docstring warns.
    specs = {"in_specs": P("views"), "out_specs": P("views")}
    shares = jax.jit(jax.shard_map(filtered, mesh=EXPLICIT, check_vma=False, **specs))(lines, geometry)
    shares = np.asarray(shares).reshape(4, *GRID.shape)
    assert_close(shares[0], jax.jit(filtered)(LINES[:3], GEOMETRY[:3]))
    assert np.abs(shares.sum(0) - image).max() > 0.2 * np.abs(image).max()

    model = jdcbct.build_model(jdcbct.Beam([50.0, 80.0], [1.0, 1.0]), GEOMETRY)
    signal = jdcbct.primary(VOLUME, GRID, GEOMETRY, model)
    assert_lines(jdcbct.primary(VOLUME, GRID, geometry, model), signal)
    gradient = jax.jit(jax.grad(lambda red, geometry: jdcbct.primary(red, GRID, geometry, model).sum()))
    assert_volume(gradient(VOLUME, geometry), gradient(VOLUME, GEOMETRY))
