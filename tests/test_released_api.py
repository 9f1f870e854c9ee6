"""Programs that were written against a release keep working."""

import json

import pytest

from tests import api
from tests.helpers import ROOT

LISTINGS = sorted((ROOT / "tests/fixtures").glob("api-*.json"))


def _by_name(words):
    """Return each named parameter's place, or `None` if it is keyword-only, and its word."""
    end = next((i for i, word in enumerate(words) if word.startswith("*")), len(words))
    named = [(i, word) for i, word in enumerate(words) if not word.startswith("*")]
    return {word.rstrip("/="): (i if i < end else None, word) for i, word in named}


def broken_calls(old, new):
    """Yield each way in which a call that suited the old parameters fails with the new."""
    before, after = _by_name(old), _by_name(new)
    for name, (place, word) in before.items():
        if name not in after:
            yield f"{name} is gone"
        elif place not in (None, after[name][0]) or ("/" in after[name][1]) > ("/" in word):
            yield f"{name} has moved"
    for name, (_, word) in after.items():
        if not word.endswith("=") and before.get(name, (None, "="))[1].endswith("="):
            yield f"{name} is newly required"

    def rest(words):
        return {word.count("*"): word for word in words if word.startswith("*") and word != "*"}

    yield from (f"{word} is gone" for stars, word in rest(old).items() if stars not in rest(new))


def breaks(old, new):
    for name in (*old.get("members", ()), *old.get("bases", ())):
        if name not in (*new.get("members", ()), *new.get("bases", ())):
            yield f"{name} is gone"
    if new.get("order", [])[: len(old.get("order", ()))] != old.get("order", []):
        yield "its fields have moved"
    if "parameters" in old and "parameters" not in new:
        yield "it cannot be called as it was"
    elif "parameters" in old:
        yield from broken_calls(old["parameters"], new["parameters"])


def faults(listing):
    for path, old in listing.items():
        try:
            new = api.describe(api.find(path))
        except AttributeError:
            yield f"{path} is gone"
        else:
            yield from (f"{path}: {fault}" for fault in breaks(old, new))


def test_nothing_released_is_gone_moved_or_newly_required():
    assert LISTINGS
    assert [fault for file in LISTINGS for fault in faults(json.loads(file.read_text()))] == []


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        (lambda a, b=1, *, c=2, **options: 0, []),
        (lambda a=0, b=1, c=2, d=3, *, e=4, **others: 0, []),
        (lambda a, *, c=2, **options: 0, ["b is gone"]),
        (lambda a, d=0, b=1, *, c=2, **options: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2, **options: 0, ["b has moved"]),
        (lambda a, /, b=1, *, c=2, **options: 0, ["a has moved"]),
        (lambda a, b, *, c=2, d, **options: 0, ["b is newly required", "d is newly required"]),
        (lambda a, b=1, *, c=2: 0, ["**options is gone"]),
    ],
)
def test_the_guard_judges_signatures(new, expected):
    old = api.parameters(lambda a, b=1, *, c=2, **options: 0)
    assert list(broken_calls(old, api.parameters(new))) == expected


def test_the_guard_misses_no_name_or_field():
    listing = {
        "rf.kernels.absent": {},
        "rf.Paths": {"members": ["final", "absent"]},
        "rf.domains.base.Contact": {"order": ["normal", "point"]},
    }
    assert list(faults(listing)) == [
        "rf.kernels.absent is gone",
        "rf.Paths: absent is gone",
        "rf.domains.base.Contact: its fields have moved",
    ]
