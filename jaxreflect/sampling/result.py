"""The result of `sample`."""

import functools
import html
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxreflect.core.host import is_traced
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, FilePath, Tree
from jaxreflect.sampling import migration, periodic
from jaxreflect.sampling.chain import Tuning
from jaxreflect.sampling.export import inference_data
from jaxreflect.sampling.names import Names
from jaxreflect.sampling.summary import Diagnostics, Summary, summarise, worst_nested_r_hat
from jaxreflect.storage import archive

if TYPE_CHECKING:
    from arviz import InferenceData


@pytree
class Samples:
    """Draws from `sample`, with what is needed to judge, save and extend them.

    Attributes:
        logdensity: The log density at each draw, of shape `(chains, draws)`.
        acceptance: The acceptance rate of the transition into each draw.
        counts: For each chain, its total of `"accepted"`, `"capped"`, `"divergent"`,
            `"nonfinite"` and `"failed"` transitions. Under `jit`, where nothing can warn, check
            these. There, all transitions have failed if float32 is too coarse for the density.
        method: The kernel that was used.
        energy: The Hamiltonian at each draw. NaN for the mirror walk.
        diverging: Whether a transition since the draw before diverged.
    """

    _points: Array
    logdensity: Array
    acceptance: Array
    counts: dict[str, Array]
    _resume: dict[str, Array]
    """The chains' last state, the tuning, and counts of steps."""
    method: str = static()
    _names: Names = static()
    _problem: str | None = static()
    """The JSON that identifies the density and the domain."""
    energy: Array | None = None
    diverging: Array | None = None

    @property
    def draws(self) -> Tree:
        """An array of shape `(chains, draws, dim)`, or a dict of arrays for named parameters."""
        return self._names.unpack(self._points)

    def _unrolled(self) -> np.ndarray:
        """Return the draws, with no jump in the midst of a periodic coordinate's mass."""
        return periodic.unrolled(self._points, periodic.stored_cell(self._resume))

    def summary(self) -> Summary:
        """Return each coordinate's mean, sd, standard error, effective sizes and R-hat."""
        return self._summary

    @functools.cached_property
    def _summary(self) -> Summary:
        if is_traced(self) or self._points.ndim != 3:
            raise TypeError("a summary needs one run's draws; take it outside jit and vmap")
        return summarise(self._unrolled(), self._names, periodic.stored_cell(self._resume))

    @functools.cached_property
    def diagnostics(self) -> Diagnostics:
        """How the run went: the tuning, acceptance, trouble counts, R-hats and effective sizes."""
        table, resume = self.summary(), self._resume
        totals = {
            name: np.sum(count, dtype=float) for name, count in jax.device_get(self.counts).items()
        }

        def worst(pick: Callable[[Array], float], values: Tree) -> float:
            return float(pick(self._names.pack(values, "summary")))

        transitions = self.logdensity.size * int(resume["thin"])
        return Diagnostics(
            method=self.method,
            step_size=float(resume["step_size"]),
            path_length=float(resume["path_length"]),
            num_warmup=int(resume["num_warmup"]),
            thin=int(resume["thin"]),
            acceptance_rate=float(totals["accepted"] / transitions),
            **{name: round(totals[name]) for name in ("capped", "nonfinite", "failed")},
            r_hat=worst(np.max, table.r_hat),
            nested_r_hat=worst_nested_r_hat(self._unrolled()),
            ess_bulk=worst(np.min, table.ess),
            ess_tail=worst(np.min, table.ess_tail),
            divergences=round(totals["divergent"]),
        )

    def to_arviz(
        self,
        *,
        dims: Mapping[str, Sequence[str]] | None = None,
        coords: Mapping[str, Sequence[object]] | None = None,
    ) -> "InferenceData":
        """Return ArviZ data: an `InferenceData` on ArviZ 0.23, and a `DataTree` on 1.x.

        A nested parameter is named by its keys, joined with dots.

        Args:
            dims: For each parameter, the names of its axes.
            coords: For each of those names, its labels.
        """
        posterior = self._names.unpack_flat(self._points)
        return inference_data(
            {"posterior": posterior, "sample_stats": self._statistics()}, dims, coords
        )

    def _statistics(self) -> dict[str, Array]:
        shape, resume = self.logdensity.shape, jax.device_get(self._resume)
        step_size = np.full(shape, resume["step_size"])
        common = {"lp": self.logdensity, "acceptance_rate": self.acceptance, "step_size": step_size}
        if self.method == "mirror":
            return common
        thin, drawn, tuning = int(resume["thin"]), int(resume["drawn"]), Tuning.read(resume)
        steps = [
            tuning.num_steps(np.arange(thin * i, thin * (i + 1)).astype(np.uint32)).sum()
            for i in range(drawn - shape[1], drawn)
        ]
        n_steps = np.broadcast_to(steps, shape)
        assert self.diverging is not None and self.energy is not None
        return common | {"diverging": self.diverging, "energy": self.energy, "n_steps": n_steps}

    def save(self, path: FilePath) -> None:
        """Write the result to a file, atomically. `rf.load` reads it back."""
        header = {"method": self.method, "names": self._names.shapes, "problem": self._problem}
        arrays = {
            "draws": self._points,
            "logdensity": self.logdensity,
            "acceptance": self.acceptance,
            "energy": self.energy,
            "diverging": self.diverging,
        }
        arrays |= archive.flatten(self.counts, "counts:") | archive.flatten(self._resume, "resume:")
        archive.write(Path(path).expanduser(), "samples", header, jax.device_get(arrays))

    @staticmethod
    def _load(header: dict[str, Tree], arrays: dict[str, Array]) -> "Samples":
        arrays = migration.upgrade_samples(arrays) if header["version"] == 1 else arrays
        counts, resume = (
            {name.removeprefix(p): x for name, x in arrays.items() if name.startswith(p)}
            for p in ("counts:", "resume:")
        )
        paths = ([path] if isinstance(path, str) else path for path, _ in header["names"])
        shapes = (tuple(shape) for _, shape in header["names"])
        names = Names(tuple(zip(map(tuple, paths), shapes, strict=True)))
        fields = ("draws", "logdensity", "acceptance", "energy", "diverging")
        points, logdensity, acceptance, energy, diverging, counts = archive.restore(
            (*(arrays[name] for name in fields), counts)
        )
        method, problem = header["method"], header["problem"]
        return Samples(
            points,
            logdensity,
            acceptance,
            counts,
            resume,
            method,
            names,
            problem,
            energy,
            diverging,
        )

    def __repr__(self) -> str:
        chains, draws, dim = self._points.shape[-3:]
        return f"Samples({chains:,} chains of {draws:,} draws, dim {dim}, method {self.method!r})"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.summary()._repr_html_()}"
