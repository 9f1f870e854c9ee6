"""Reflection in the faces of a polytope, each along a direction of its own.

A step is mirrored in the face that it lies furthest beyond. In a corner, more such mirrors might
grow or never end. There the step is pushed back by all faces at once, each pushing only if the
point ends on it. That is a linear complementarity problem, which Lemke's method solves whenever the
process exists. Twice that push is the corner's mirror. Either way the push is a sum of the faces'
directions, as it is for the diffusion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import rounding
from jaxreflect.core.numerics import dot, first_largest, if_needed, select, sparsely
from jaxreflect.core.types import Array, Tree
from jaxreflect.domains.geometry import Contact, Geometry
from jaxreflect.kernels.sde.faces import Faces
from jaxreflect.kernels.sde.folding import Reflection, Visit, outcome


def _pick(mask: Array, values: Array) -> Array:
    """Return the entry or the row that a mask names."""
    return jnp.where(jnp.expand_dims(mask, range(1, values.ndim)), values, 0).sum(axis=0)


class _Dictionary(NamedTuple):
    """The basic variables, as `values + table @ others`, where the others are zero.

    Slack `i` is labelled `i + 1`, push `i` is its negative, and the artificial variable is 0.
    """

    table: Array
    values: Array
    basic: Array
    others: Array
    entering: Array
    going: Array


def _pivot(old: _Dictionary) -> _Dictionary:
    column = old.others == old.entering
    rates = _pick(column, old.table.T)
    blocks = (old.entering == 0) | (rates < -(rounding() ** 0.75))
    ratios = jnp.where(blocks, old.values / jnp.abs(jnp.where(blocks, rates, 1)), jnp.inf)
    row = first_largest(-ratios)
    rate, leaving = jnp.where(blocks.any(), _pick(row, rates), 1), _pick(row, old.basic)
    line, value = (
        jnp.where(column, 1, -_pick(row, old.table)) / rate,
        -_pick(row, old.values) / rate,
    )
    table = jnp.where(column, 0, old.table) + rates[:, None] * line
    return _Dictionary(
        jnp.where(row[:, None], line, table),
        jnp.where(row, value, old.values + rates * value),
        jnp.where(row, old.entering, old.basic),
        jnp.where(column, leaving, old.others),
        -leaving,
        blocks.any() & (leaving != 0),
    )


def pushes(matrix: Array, slacks: Array, most_pivots: int) -> Array:
    """Return `y >= 0` with `slacks + matrix @ y >= 0`, and one of the two zero in each entry."""
    labels = jnp.arange(1.0, len(slacks) + 1)
    uneven = 1 + np.arange(len(slacks)) * 0.618034 % 1  # so that no ratios tie
    first = _Dictionary(
        jnp.concatenate([matrix, jnp.asarray(uneven, matrix.dtype)[:, None]], axis=1),
        slacks,
        labels,
        jnp.append(-labels, 0),
        jnp.zeros(()),
        slacks.min() < 0,
    )
    last = jax.lax.fori_loop(0, most_pivots, lambda _, d: if_needed(d.going, _pivot, d), first)
    return jnp.where(last.basic == -labels[:, None], last.values, 0).sum(axis=1).clip(0)


def hardest_push(faces: Faces, drift: Array) -> Array:
    """Return the largest rate at which a face holds back a drift, at the corner of them all."""
    matrix = dot(faces.normals, faces.directions.T)
    return (pushes(matrix, dot(faces.normals, drift), 4 * len(drift) + 8) * jnp.diag(matrix)).max()


class _Step(NamedTuple):
    end: Array
    unsettled: Array
    local_time: Array
    visits: Tree


def fold(
    faces: Faces,
    geometry: Geometry,
    start: Array,
    trial: Array,
    visit: Visit | None = None,
    visits: Tree = None,
    active: Array | bool = True,
    *,
    continuous: bool = False,
) -> tuple[Array, Reflection]:
    """Reflect `trial` into the polytope. If that fails, return `start` and say so.

    To be `continuous`, one face's mirror serves only if that face alone pushes the point inside.
    """
    normals, directions = jnp.asarray(faces.normals), jnp.asarray(faces.directions)

    def seen(visits: Tree, contact: Contact, heading: Array) -> Tree:
        return visits if visit is None else visit(visits, contact, heading)

    def margins(x: Array) -> Array:
        return 4 * rounding() * dot(*jax.lax.stop_gradient((jnp.abs(normals), jnp.abs(x))))

    def mirror(step: _Step) -> _Step:
        excess, least = -faces.slacks(step.end), margins(step.end)
        face = first_largest(excess + least)
        normal, heading = _pick(face, normals), _pick(face, directions)
        depth = _pick(face, jnp.maximum(excess, 0.5 * least)) / jnp.sum(normal * heading)
        end = step.end + 2 * depth * heading
        foot, unsettled = step.end + depth * heading, ~geometry.inside(end)
        if continuous:
            unsettled |= jnp.any(~face & (faces.slacks(foot) < -least))
        visits = seen(step.visits, Contact(foot, normal, depth), heading)
        return _Step(end, unsettled, step.local_time + 2 * depth, visits)

    def push(step: _Step, times: Array) -> _Step:
        slacks = faces.slacks(step.end)
        spare = margins(step.end) - 1e-3 * jax.lax.stop_gradient(jnp.minimum(slacks.min(), 0))
        sizes = pushes(dot(normals, directions.T), slacks - spare, 4 * geometry.dim + 8)
        move = dot(sizes, directions)
        corner, end = step.end + move, step.end + times * move

        def touch(visits: Tree, face: tuple[Array, ...]) -> tuple[Tree, None]:
            size, slack, normal, heading = face
            new = seen(
                visits, Contact(corner - slack * normal, normal, 0.5 * times * size), heading
            )
            return select(size > 0, new, visits), None

        visits = step.visits
        if visit is not None:
            visits, _ = jax.lax.scan(
                touch, visits, (sizes, faces.slacks(corner), normals, directions)
            )
        return _Step(end, ~geometry.inside(end), step.local_time + times * sizes.sum(), visits)

    def in_corner(first: _Step) -> _Step:
        """Mirror in all faces at once, and then push back, twice if rounding asks for it."""

        def again(count: Array, step: _Step) -> _Step:
            times = jnp.where(count == 0, 2.0, 1.0)
            return if_needed(step.unsettled, lambda step: push(step, times), step)

        last: _Step = jax.lax.fori_loop(0, 3, again, first)
        return last

    def settle(tried: Tree) -> Tree:
        finite = jnp.isfinite(tried[0]).all()
        first = _Step(tried[0], finite, jnp.zeros(()), tried[2])
        step = mirror(first)
        step = if_needed(step.unsettled & finite, jax.checkpoint(lambda _: in_corner(first)), step)
        local_time = jnp.where(finite, jnp.where(step.unsettled, jnp.inf, step.local_time), jnp.nan)
        return step.end, local_time, select(local_time < jnp.inf, step.visits, tried[2])

    flagged = ~(jnp.isfinite(trial).all() & geometry.inside(trial)) & active
    x, local_time, visits = sparsely(flagged, settle, (trial, jnp.zeros(()), visits))
    return jnp.where(local_time < jnp.inf, x, start), outcome(local_time, visits)
