"""Domains that are translated, rotated or scaled."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.host import Array, known, namespace
from jaxreflect.core.numerics import FAR, dot
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.domains.charts import Chained, Chart
from jaxreflect.domains.domain import Contact, Domain, Wall, as_vector
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.errors import DomainError


def moved(base: Domain, **motion: Any) -> Domain:
    """Apply one of `shift`, `rotation` and `factor` to a domain."""
    ((kind, value),) = motion.items()
    if kind == "shift":
        value = as_vector(value, "v")
    else:
        value = checks.numbers(value, "Q" if kind == "rotation" else "s", DomainError)
    if kind == "rotation" and value.shape == () and base.dim == 2:
        xp = namespace(value)
        value = xp.cos(value) * np.eye(2) + xp.sin(value) * np.array([[0, -1], [1, 0]])
    result = Moved(base, Similarity(**{kind: value}))
    result._check_motion()
    return result


@pytree
class Similarity:
    """The map `y -> shift + factor * rotation @ y`. A part that is `None` is left out."""

    shift: Array = None
    rotation: Array = None
    factor: Array = None

    def turn(self, v: Array) -> Array:
        return v if self.rotation is None else dot(self.rotation, v)

    def stretch(self, length: Array) -> Array:
        return length if self.factor is None else self.factor * length

    def forward(self, y: Array) -> Array:
        x = self.stretch(self.turn(y))
        return x if self.shift is None else x + self.shift

    def inverse(self, x: Array) -> Array:
        y = x if self.shift is None else x - self.shift
        y = y if self.factor is None else y / self.factor
        return y if self.rotation is None else dot(y, self.rotation)

    def carry(self, contact: Contact) -> Contact:
        point, normal, depth = contact
        return Contact(self.forward(point), self.turn(normal), self.stretch(depth))


@pytree
class _Motion(Chart):
    """A similarity as a chart, of a set that has `free` dimensions."""

    motion: Similarity
    length: int = static()
    free: int = static()

    @property
    def dim(self) -> int:
        return self.length

    def forward(self, u: Array) -> tuple[Array, Array]:
        return self.motion.forward(u), self.free * jnp.log(self.motion.stretch(1.0))

    def inverse(self, x: Array) -> Array:
        return self.motion.inverse(x)


@pytree
class Moved(Domain):
    """The image of `base` under a translation, a rotation or a scaling."""

    base: Domain
    motion: Similarity

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def _parts(self) -> tuple[Domain, ...]:
        return (self.base,)

    @property
    def _flat(self) -> bool:  # type: ignore[override]
        return self.base._flat

    @property
    def _smooth(self) -> bool:  # type: ignore[override]
        return self.base._smooth

    def _check(self) -> None:
        self.base._check()
        self._check_motion()

    def _check_motion(self) -> None:
        shift, rotation, factor = self.motion.shift, self.motion.rotation, self.motion.factor
        if shift is not None:
            checks.shaped(shift, "v", (self.dim,), DomainError)
            checks.finite(shift, "v", DomainError)
        if factor is not None:
            checks.shaped(factor, "s", (), DomainError)
            checks.positive(factor, "s", DomainError)
        if rotation is not None:
            checks.shaped(rotation, "Q", (self.dim, self.dim), DomainError)
            checks.finite(rotation, "Q", DomainError)
            if (q := known(rotation)) is not None:
                error = np.abs(np.asarray(q).T @ np.asarray(q) - np.eye(self.dim)).max()
                if error > 1e-4:
                    raise DomainError(
                        f"Q is not orthogonal: Q.T @ Q is {error:.3g} from the identity; pass a "
                        "rotation, or use rf.LevelSet for a sheared shape"
                    )

    def _inside(self, x: Array) -> Array:
        return self.base._inside(self.motion.inverse(x))

    def _nearest(self, x: Array) -> Contact:
        return self.motion.carry(self.base._nearest(self.motion.inverse(x)))

    def _wall(self, x: Array) -> Wall:
        wall = self.base._wall(self.motion.inverse(x))
        return lambda z: self.motion.carry(wall(self.motion.inverse(z)))

    def _contact(self, x: Array, outside: bool = True) -> Contact:
        return self.motion.carry(self.base._contact(self.motion.inverse(x), outside))

    def _fold(self, x: Array, once: bool = False) -> tuple[Array, Contact] | None:
        y = self.motion.inverse(x)
        if (found := self.base._fold(y, once)) is None:
            return None
        # Add only the change, so that points inside gather no rounding.
        return x + self.motion.stretch(self.motion.turn(found[0] - y)), self.motion.carry(found[1])

    def _bounds(self) -> tuple[Array, Array]:
        lower, upper = self.base._bounds()
        if (rotation := self.motion.rotation) is not None:
            ends = jnp.stack([rotation * lower, rotation * upper])
            lower, upper = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        place = replace(self.motion, rotation=None).forward
        huge = 1e-10 * FAR
        return jnp.where(lower < -huge, -FAR, place(lower)), jnp.where(
            upper > huge, FAR, place(upper)
        )

    def _propose(self, u: Array, spread: Array) -> Array:
        return self.motion.forward(self.base._propose(u, spread))

    def _split(self) -> tuple[LinearSystem | None, Domain | None]:
        system, rest = self.base._split()
        motion = self.motion
        return (
            system and system.move(motion.shift, motion.rotation, motion.factor),
            rest and Moved(rest, motion),
        )

    def _bijection(self) -> tuple[Chart, Domain | None] | None:
        if (found := self.base._bijection()) is None:
            return None
        chart = Chained(_Motion(self.motion, self.dim, found[0].dim), found[0])
        return chart, found[1] and Moved(found[1], self.motion)

    def __repr__(self) -> str:
        names = {"rotation": "rotate", "factor": "scale", "shift": "translate"}
        calls = [(call, getattr(self.motion, field)) for field, call in names.items()]
        return repr(self.base) + "".join(f".{c}({v!r})" for c, v in calls if v is not None)
