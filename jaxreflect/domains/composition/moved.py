"""Domains that are translated, rotated or scaled."""

import jax.numpy as jnp
import numpy as np

from jaxreflect.core import checks
from jaxreflect.core.display import as_typed
from jaxreflect.core.host import namespace
from jaxreflect.core.labels import Labels
from jaxreflect.core.numerics import FAR, dot, product
from jaxreflect.core.pytree import pytree, replace, static
from jaxreflect.core.types import Array
from jaxreflect.domains.charts import Chained, Chart
from jaxreflect.domains.composition.assembly import assemble
from jaxreflect.domains.domain import Domain, value_check
from jaxreflect.domains.geometry import Cell, Contact, Geometry, Wall
from jaxreflect.domains.polytopes.linear import LinearSystem
from jaxreflect.domains.shapes.periodic import with_cell
from jaxreflect.errors import DomainError


@pytree
class Similarity:
    """The map `y -> shift + factor * rotation @ y`. A part that is `None` is left out."""

    shift: Array | None = None
    rotation: Array | None = None
    factor: Array | None = None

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

    def after(self, first: "Similarity") -> "Similarity":
        """Return the one motion that is `first` and then this."""
        shift, rotation, factor = self.shift, self.rotation, self.factor
        if (earlier := first.shift) is not None:
            earlier = self.stretch(earlier if rotation is None else product(rotation, earlier))
            shift = earlier if shift is None else shift + earlier
        if rotation is not None and first.rotation is not None:
            # A step of Newton's method keeps the roundings of many rotations from adding up.
            both = product(rotation, first.rotation)
            rotation = 1.5 * both - 0.5 * product(both, product(both.T, both))
        if first.factor is not None:
            factor = namespace(self, first).asarray(self.stretch(first.factor))
        return Similarity(shift, first.rotation if rotation is None else rotation, factor)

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
        return self.motion.forward(u), self.free * jnp.log(self.motion.stretch(np.ones(())))

    def inverse(self, x: Array) -> Array:
        return self.motion.inverse(x)


@value_check
def _check_orthogonal(q: np.ndarray) -> None:
    if (error := np.abs(q.T @ q - np.eye(len(q))).max()) > 1e-4:
        raise DomainError(
            f"Q is not orthogonal: Q.T @ Q is {error:.3g} from the identity; pass a rotation, or "
            "use rf.LevelSet for a sheared shape"
        )


@pytree
class Moved(Domain):
    """The image of `base` under a translation, a rotation or a scaling."""

    base: Domain
    motion: Similarity
    _depth: int = static(default=1)
    _labels: Labels = static(default=None, repr=False)

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def _has_rows(self) -> bool:
        return self.base._has_rows

    @property
    def _cell(self) -> Cell | None:
        if (cell := self.base._cell) is None:
            return None
        return Cell.of(self.motion.forward(cell.lower), self.motion.forward(cell.upper), cell.axes)

    def geometry(self) -> Geometry:
        if self._has_rows:
            return with_cell(assemble(self), self._cell)
        return with_cell(MovedGeometry(self.base.geometry(), self.motion), self._cell)

    def check(self) -> None:
        self.base.check()
        self.check_motion()

    def check_motion(self) -> None:
        """Check the last motion alone."""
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
            _check_orthogonal(rotation)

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
        rotation = self.motion.rotation
        if isinstance(q := rotation, np.ndarray) and q.shape == (2, 2):
            is_turn = q[0, 0] == q[1, 1] and q[0, 1] == -q[1, 0]
            rotation = np.arctan2(q[1, 0], q[0, 0]) if is_turn else rotation
        calls = {"rotate": rotation, "scale": self.motion.factor, "translate": self.motion.shift}
        made = (f".{call}({as_typed(v)})" for call, v in calls.items() if v is not None)
        return repr(self.base) + "".join(made)


@pytree
class MovedGeometry(Geometry):
    base: Geometry
    motion: Similarity

    @property
    def dim(self) -> int:
        return self.base.dim

    @property
    def convex(self) -> bool:
        return self.base.convex

    @property
    def flat(self) -> bool:
        return self.base.flat

    @property
    def smooth(self) -> bool:
        return self.base.smooth

    def clearance(self, x: Array) -> Array:
        return self.motion.stretch(self.base.clearance(self.motion.inverse(x)))

    def crossing(self, x: Array, y: Array, entering: bool = False) -> Array:
        return self.base.crossing(self.motion.inverse(x), self.motion.inverse(y), entering)

    def is_clear(self, x: Array, y: Array, outside: bool = False) -> Array:
        return self.base.is_clear(self.motion.inverse(x), self.motion.inverse(y), outside)

    def gauge(self, x: Array) -> Contact:
        return self.motion.carry(self.base.gauge(self.motion.inverse(x)))

    def inside(self, x: Array) -> Array:
        return self.base.inside(self.motion.inverse(x))

    def nearest(self, x: Array) -> Contact:
        return self.motion.carry(self.base.nearest(self.motion.inverse(x)))

    def wall(self, x: Array) -> Wall:
        wall = self.base.wall(self.motion.inverse(x))
        return lambda z: self.motion.carry(wall(self.motion.inverse(z)))

    def contact(self, x: Array, outside: bool = True) -> Contact:
        return self.motion.carry(self.base.contact(self.motion.inverse(x), outside))

    def fold(self, x: Array) -> tuple[Array, Contact] | None:
        y = self.motion.inverse(x)
        if (found := self.base.fold(y)) is None:
            return None
        # Add only the change, so that points inside gather no rounding.
        return x + self.motion.stretch(self.motion.turn(found[0] - y)), self.motion.carry(found[1])

    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self.base.bounds()
        if (rotation := self.motion.rotation) is not None:
            ends = jnp.stack([rotation * lower, rotation * upper])
            lower, upper = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
        place = replace(self.motion, rotation=None).forward
        huge = 1e-10 * FAR
        return jnp.where(lower < -huge, -FAR, place(lower)), jnp.where(
            upper > huge, FAR, place(upper)
        )

    def propose(self, u: Array, spread: Array) -> Array:
        return self.motion.forward(self.base.propose(u, spread))
