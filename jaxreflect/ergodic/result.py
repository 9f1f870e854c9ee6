"""The result of `time_average` and `ensemble_average`."""

import dataclasses
from pathlib import Path

import jax

from jaxreflect.core.display import html_table
from jaxreflect.core.pytree import pytree, static
from jaxreflect.core.types import Array, FilePath, Tree
from jaxreflect.estimate import Estimate
from jaxreflect.storage import archive


@pytree
class Averages:
    """Ergodic limits. Each is an `Estimate`, or `None` if its observable was not given.

    Below, ρ is the invariant density, φ and ψ are the `interior` and `boundary` observables, and L
    is local time. If no path touched the surface, every surface quantity is NaN.

    Attributes:
        interior: The mean of φ under ρ.
        boundary: The mean of ψ under ρ restricted to the surface (ψ̄′), as a ratio of means.
        kappa: The integral of ρ over the surface (κ).
        boundary_integral: The integral of ψρ over the surface (ψ̄).
        local_time_mean: The mean of ψ, weighted by local time (ψ̃).
        local_time_rate: Local time per unit time (κ̃).
        local_time_integral: The integral of ψ dL per unit time (ψ̃₀).
        boundary_mean_of_ratios: For an ensemble, the mean of each chain's own `boundary`, over the
            chains that touched the surface. Its bias falls as 1 / t1.
        local_time_mean_of_ratios: The same for `local_time_mean`.
    """

    interior: Estimate | None
    boundary: Estimate | None
    kappa: Estimate
    boundary_integral: Estimate | None
    local_time_mean: Estimate | None
    local_time_rate: Estimate
    local_time_integral: Estimate | None
    boundary_mean_of_ratios: Estimate | None
    local_time_mean_of_ratios: Estimate | None
    _sums: Tree = None
    """Replicates of the sums and the number of chains behind them, for `extend`."""
    _problem: str | None = static(default=None)

    def _estimates(self) -> dict[str, Estimate | None]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.name[0] != "_"}  # type: ignore[arg-type]

    def save(self, path: FilePath) -> None:
        """Write the result to a file, atomically. `rf.load` reads it back.

        Observables must have returned arrays, or dicts, lists and tuples of them.
        """
        contents = {name: e and vars(e) for name, e in self._estimates().items()}
        layout, arrays = archive.pack(jax.device_get(contents | {"_sums": self._sums}))
        header = {"layout": layout, "problem": self._problem}
        archive.write(Path(path).expanduser(), "averages", header, arrays)

    @staticmethod
    def _load(header: dict[str, Tree], arrays: dict[str, Array]) -> "Averages":
        contents = archive.unpack(header["layout"], arrays)
        sums = contents.pop("_sums")
        estimates = {name: e and Estimate(**archive.restore(e)) for name, e in contents.items()}
        return Averages(**estimates, _sums=sums, _problem=header["problem"])

    def _rows(self) -> list[list[str]]:
        shown = {name: e for name, e in self._estimates().items() if e is not None}
        return [[name, repr(e).removeprefix("Estimate(")[:-1]] for name, e in shown.items()]

    def __repr__(self) -> str:
        return "Averages(\n" + "".join(f"    {name}: {text}\n" for name, text in self._rows()) + ")"

    def _repr_html_(self) -> str:
        return html_table([["", "value ± standard error"], *self._rows()])
