"""Check the native compiler on many random programs: `python -m bench.programs FIRST END`."""

import argparse
import logging
import sys

import jax

from tests.engine.random_programs import fault

_BETWEEN_CLEARINGS = 200


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("end", type=int, nargs="?", default=20_000, help="one past the last seed")
    seeds, faults = range(*vars(parser.parse_args()).values()), 0
    logging.basicConfig(format="%(message)s")
    logging.getLogger("jaxreflect").setLevel(logging.INFO)
    for count, seed in enumerate(seeds, 1):
        try:
            found = fault(seed)
        except Exception as error:
            found = f"program {seed}: {error!r:.300}"
        if found:
            faults += 1
            print(found, flush=True)
        if count % _BETWEEN_CLEARINGS == 0:
            jax.clear_caches()
            print(f"{count} programs, {faults} faults", file=sys.stderr, flush=True)
    print(f"{faults} faults in {len(seeds)} programs")
    return faults > 0


if __name__ == "__main__":
    sys.exit(main())
