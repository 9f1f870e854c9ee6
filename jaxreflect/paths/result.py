"""What `simulate` keeps of its paths."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxreflect.core.host import cast, detach, namespace, to_device
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, Tree
from jaxreflect.engine.walk import Run
from jaxreflect.kernels.sde.equation import ReflectedSDE
from jaxreflect.kernels.sde.exits import Absorber
from jaxreflect.kernels.sde.folding import Reflection
from jaxreflect.paths.problem import Problem
from jaxreflect.paths.walks import Moment, Observer
from jaxreflect.tracing.functions import Captured, Function
from jaxreflect.tracing.pairs import joined


@pytree
class Paths:
    """Simulated paths. Positions are wrapped into any periodic cell.

    Attributes:
        final: The positions at `t1`, of shape `(paths, dim)`.
        local_time: The local time of each path on the surface.
        saved: The positions at `times`, of shape `(paths, times, dim)`, or `None`.
        times: The times in `save_at`, or `None`.
        saved_local_time: The local time at `times`, of shape `(paths, times)`, or `None`.
        num_steps: The steps from `t0` to `t1`: for order 2, on average.
        failed: For each path, the steps left out because they could not be reflected.
        nonfinite: For each path, the steps not taken because they were NaN or infinite.
        exit_time: When each path was absorbed, on the clock of `t0` and `t1`, or infinity.
        integral: The integral of `integrate`, with a leading axis over paths, or `None`.
        saved_integral: The same up to `times`, with leading axes `(paths, times)`, or `None`.
    """

    final: jax.Array
    local_time: jax.Array
    saved: jax.Array | None
    times: jax.Array | None
    saved_local_time: jax.Array | None
    num_steps: jax.Array
    failed: jax.Array
    nonfinite: jax.Array
    exit_time: jax.Array | None = None
    integral: Tree = None
    saved_integral: Tree = None
    _origin: jax.Array | float = 0.0
    """The start, moved as the end was by wrapping. Paths that share it have one row."""

    _origins: jax.Array | None = None
    """The same for each saved point."""

    @property
    def displacement(self) -> jax.Array:
        """From each path's start to its end, counting every turn round a periodic cell."""
        return self.final - self._origin

    @property
    def saved_displacement(self) -> jax.Array | None:
        """The displacement at `times`, of shape `(paths, times, dim)`, or `None`."""
        return None if self.saved is None or self._origins is None else self.saved - self._origins

    def __repr__(self) -> str:
        saved = "" if self.times is None else f", saved at {len(self.times)} times"
        return f"Paths({self.final.shape[-2]:,} paths in {self.final.shape[-1]} dimensions{saved})"


@pytree
class Trace(Observer):
    """Adds up local time, turns and an integral. With a `region`, its memory is the exit time."""

    region: Captured | None
    integrand: Function | None
    saves: bool = static()

    def absorber(self, sde: ReflectedSDE, now: Moment | None) -> Absorber | None:
        edges = isinstance(self.region, Function) and self.region.size > 1
        return None if self.region is None else Absorber(self.region, has_edges=edges)

    def stopped(self, memory: Tree) -> jax.Array | None:
        return None if memory is None else memory < jnp.inf

    def update(self, memory: Tree, now: Moment, x: Array, wall: Reflection) -> tuple[Tree, Tree]:
        span, sums = now.h, {"local": wall.local_time, "turns": wall.turns, "integral": None}
        if (absorbed := wall.absorbed) is not None:
            span = jnp.where(memory < jnp.inf, 0, now.h * (1 - absorbed.early))
            memory = jnp.where(absorbed.chance > 0, now.before + span, memory)
        if self.integrand is not None:
            # At the middle, a switch on the grid falls on the right side whatever the rounding.
            values = self.integrand(now.middle, x)
            sums["integral"] = jax.tree.map(lambda v: jnp.where(span > 0, span * v, 0), values)
        return memory, sums

    def record(self, x: Array, memory: Tree, totals: Tree) -> Tree:
        return (x, totals) if self.saves else None


def paths_of(run: Run, problem: Problem, starts: Array, times: Array | None) -> Paths:
    """Return what a run of a `Trace` has left."""
    (final, exit_time, *_), sums, cell = run.state, run.totals["observed"], problem.domain.cell

    def origins(starts: Array, turns: Array) -> Array:
        return cast(starts) if cell is None else cast(starts) - turns * cast(cell.periods)

    fields: dict[str, Tree] = dict.fromkeys(["saved", "times", "saved_local_time"])
    if times is not None:
        saved, so_far = jax.tree.map(lambda x: x[:, : len(times)], run.records["observed"])
        fields = {
            "saved": saved,
            "times": times[: saved.shape[1]],
            "saved_local_time": so_far["local"],
            "saved_integral": joined(so_far["integral"]),
            "_origins": origins(starts[:, None], so_far["turns"]),
        }
    fields |= {name: detach(run.totals[name]).astype(np.int32) for name in ("failed", "nonfinite")}
    fields |= {
        "final": final,
        "local_time": sums["local"],
        "num_steps": namespace(run.steps).asarray(run.steps, float),
        "exit_time": np.full(len(final), np.inf) if exit_time is None else exit_time,
        "integral": joined(sums["integral"]),
        "_origin": origins(starts, sums["turns"]),
    }
    return to_device(Paths(**fields))
