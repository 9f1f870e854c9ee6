"""Timing and tables."""

import subprocess
import sys
import time

import jax


def timed(function):
    """Return the seconds that a call takes, and its result."""
    began = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - began, result


def race(contenders, rounds=7):
    """Return each contender's least time. Rounds are interleaved, so that noise hits all alike."""
    for function in contenders.values():
        timed(function)
    times = [{name: timed(f)[0] for name, f in contenders.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in contenders}


def in_fresh_process(code):
    """Return the numbers that some code prints when run in a new interpreter."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.split()]


def table(title, header, rows):
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(ratio, target, at_most=False):
    """Format a ratio, and say so if it misses its target."""
    met = ratio <= target if at_most else ratio >= target
    text = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
    return f"{text}×" + ("" if met else f" (misses {target:g}×)")
