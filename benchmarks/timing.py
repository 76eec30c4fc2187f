"""Timing us and a peer in turns, and printing the rows of a table."""

import platform
import statistics
import time

import jax


def seconds(work):
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def _in_turns(works, repeats):
    turns = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def medians(works, repeats):
    """Return the median warm time of each, taken in turns."""
    _in_turns(works, 1)
    return _in_turns(works, repeats)


def start_table(title):
    device = jax.devices()[0]
    print(
        f"\n{title}, on {device.platform} ({device.device_kind}, {platform.machine()}), "
        f"JAX {jax.__version__}\n\n| work | ours | compiling | beside | its time | ratio |"
        "\n|---|---|---|---|---|---|"
    )


def short(duration):
    if duration >= 1:
        return f"{duration:.2f} s"
    return f"{1000 * duration:.{0 if duration >= 0.01 else 2}f} ms"


def race(label, ours, peer_name=None, peer=None, *, repeats=5):
    """Print the median warm times."""
    first = seconds(ours)
    if peer is not None and seconds(peer) > 1:
        repeats = min(repeats, 3)
    own, *other = _in_turns([work for work in (ours, peer) if work], repeats)
    cells = [label, short(own), f"{max(first - own, 0):.1f} s", "", "", ""]
    if other:
        ratio = own / other[0]
        verdict = f"{ratio:.2f} x its time" if ratio > 0.1 else f"{1 / ratio:.0f} x faster"
        cells[3:] = peer_name, short(other[0]), verdict
    print(f"| {' | '.join(cells)} |", flush=True)
