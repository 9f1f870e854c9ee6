"""The public API as data. `python -m tests.api > tests/fixtures/api-<release>.json` lists it."""

import abc
import dataclasses
import functools
import inspect
import json

import jaxreflect as rf

BRIDGES = ("blackjax", "cobra", "numpyro", "pymc")
RETURNED = (
    "rf.domains.base.Contact",
    "rf.interop.numpyro.ReflectedState",
    "rf.kernels.bijector.State",
    "rf.kernels.folding.Reflection",
    "rf.kernels.hamiltonian.Info",
    "rf.kernels.hamiltonian.State",
    "rf.sampling.summary.Diagnostics",
    "rf.sampling.summary.Summary",
)
"""Types that calls return. Their fields are public, and their modules are not."""

MOVED = {"rf.domains.base": "rf.domains.geometry"}
"""Where any of those types now lives, by its path in a release."""

_OPERATORS = ("__and__", "__call__", "__float__", "__getitem__", "__or__", "__sub__")


def is_ours(kind):
    return kind.__module__.partition(".")[0] == "jaxreflect"


def find(path):
    """Return what a path such as `rf.Ball.sdf` names."""
    for old, new in MOVED.items():
        path = path.replace(old, new)
    return functools.reduce(getattr, path.split(".")[1:], rf)


def parameters(function):
    """Return the public parameters in words: `a`, `b=`, `*`, `c=`, `**options`."""
    words, kinds = [], inspect.Parameter
    for name, p in inspect.signature(function).parameters.items():
        if p.kind == kinds.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {kinds.VAR_POSITIONAL: "*", kinds.VAR_KEYWORD: "**"}.get(p.kind, "")
        if not name.startswith("_"):
            only = "/" if p.kind == kinds.POSITIONAL_ONLY else ""
            words.append(stars + name + only + ("" if p.default is p.empty else "="))
    return words


def members(kind):
    """Return the public attributes that the package gives a class."""
    names = {name for base in kind.__mro__ if is_ours(base) for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_") or name in _OPERATORS)


def describe(thing):
    """Return what a program may rely on."""
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if callable(thing) else {}
    bases = [k for k in thing.__mro__[1:-1] if k.__name__ in rf.__all__ or not is_ours(k)]
    facts = {"members": members(thing), "bases": [k.__name__ for k in bases if k is not abc.ABC]}
    if hasattr(thing, "_fields"):
        facts["order"] = list(thing._fields)
    if hasattr(thing, "_fields") or inspect.isfunction(thing.__init__):
        facts["parameters"] = parameters(thing)
    return facts


def walk(path):
    """Yield a path with its facts, and then all that lies below it."""
    thing, below = find(path), ()
    yield path, describe(thing)
    if inspect.ismodule(thing):
        below = BRIDGES if thing is rf.interop else thing.__all__
    elif inspect.isclass(thing):
        below = [name for name in members(thing) if callable(getattr(thing, name, None))]
    for name in below:
        yield from walk(f"{path}.{name}")


if __name__ == "__main__":
    listing = {path: facts for root in ("rf", *RETURNED) for path, facts in walk(root)}
    lines = (f"{json.dumps(path)}: {json.dumps(facts)}" for path, facts in listing.items())
    print("{\n" + ",\n".join(lines) + "\n}")
