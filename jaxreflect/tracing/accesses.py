"""Finding where a user's function indexes an array and leaves the range of the index to chance.

A jaxpr does not say so: a scatter drops what is out of range whether or not that was asked for, and
JAX's own functions rely on clamping. The traceback of each equation shows what the user called.
"""

import dis
import functools
import os
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

import jax
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn

from jaxreflect.tracing.rewriting import Place, bodies

_JAX = os.path.dirname(jax.__file__) + os.sep

_PRIMITIVES = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
"""How the names of the primitives that take indices begin."""

_WITHOUT_MODE = ("__getitem__", "_getitem", "dynamic_")
"""How the names of JAX's functions that index, and have no `mode`, begin."""

_WITH_MODE = frozenset(
    """get set add subtract multiply mul divide power min max apply take _take take_along_axis
    gather scatter scatter_add scatter_sub scatter_mul scatter_min scatter_max""".split()  # noqa: SIM905
)

_WRAPPERS = ("op", "meth", "reraise_with_filtered_traceback")
"""JAX's functions that only pass a call on."""

_KEYWORDS = frozenset(("mode", "fill_value"))


class Access(NamedTuple):
    """An equation that indexes, and the file and line that it came from."""

    place: Place
    eqn: JaxprEqn
    line: str


class _Call(NamedTuple):
    """The last call from outside JAX into it."""

    callee: str
    line: str
    names_a_mode: bool


@functools.lru_cache(maxsize=1024)
def _read_call(code: CodeType, offset: int) -> tuple[int | None, bool]:
    """Return the line of the call at an offset, and whether it may have one of the `_KEYWORDS`.

    This reads the bytecode, since code from a prompt has no source. The last thing before a call is
    the tuple of its keywords, or the dict that `**` unpacks.
    """
    *earlier, call = (step for step in dis.get_instructions(code) if step.offset <= offset)
    before = next((x for x in earlier[::-1] if x.opname not in ("PRECALL", "EXTENDED_ARG")), call)
    given = code.co_consts[before.arg or 0] if before.opcode in dis.hasconst else None
    named = isinstance(given, tuple) and not _KEYWORDS.isdisjoint(given)
    return call.positions and call.positions.lineno, named or before.opname == "DICT_MERGE"


def _call_of(eqn: JaxprEqn) -> _Call | None:
    if (traceback := eqn.source_info.traceback) is None:
        return None
    callee, (codes, offsets) = "", traceback.raw_frames()
    for code, offset in zip(codes, offsets, strict=True):
        if not code.co_filename.startswith(_JAX):
            line, names_a_mode = _read_call(code, offset)
            return _Call(callee, f"{code.co_filename}:{line}", names_a_mode)
        callee = callee if code.co_name in _WRAPPERS else code.co_name
    return None


def _is_jax_function(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name != "jit":
        return False
    filename = eqn.params["jaxpr"].jaxpr.debug_info.func_filename
    return (filename or "").startswith(_JAX + "_src")


def _unguarded(eqn: JaxprEqn) -> _Call | None:
    """Return the call that made an equation, if the user indexed there and chose no mode."""
    if (call := _call_of(eqn)) is None or call.names_a_mode:
        return None
    names = {call.callee, eqn.params.get("name") if call.callee == "cache_miss" else ""}
    return call if call.callee.startswith(_WITHOUT_MODE) or names & _WITH_MODE else None


def accesses(jaxpr: Jaxpr, place: Place = (), within: _Call | None = None) -> Iterator[Access]:
    """Yield the equations in which an index out of range would be the user's mistake."""
    for number, eqn in enumerate(jaxpr.eqns):
        here, call = (*place, number), within
        indexes = eqn.primitive.name.startswith(_PRIMITIVES)
        # JAX caches its functions' jaxprs, so the tracebacks within them are of some earlier call.
        if (indexes or _is_jax_function(eqn)) and (call := call or _unguarded(eqn)) is None:
            continue
        if indexes and call is not None:
            clips = eqn.params.get("mode") == lax.GatherScatterMode.CLIP
            if not clips or call.callee.startswith(_WITHOUT_MODE):
                yield Access(here, eqn, call.line)
        for i, inner in enumerate(bodies(eqn)):
            yield from accesses(inner.jaxpr, (*here, i), call)
