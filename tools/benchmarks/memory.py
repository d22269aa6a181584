"""Memory, each figure from a fresh process."""

from benchmarks.common import probe


def memory(_):
    def long():
        peak = probe(nx=128, ny=48, horizon=100, memory_gb=0.2, repeats=2)["peak_gb"]
        return f"**{peak / 0.2:.2f}**"

    def steady():
        return f"**{1e3 * probe(nx=96, ny=32, horizon=2, repeats=110)['growth_gb']:.1f} MB**"

    yield "T = 100 at 128 x 48, checkpointing: peak memory over the 200 MB budget", long
    yield "growth in memory from gradient 10 to gradient 110", steady


def large(_):
    def measure():
        keys = {"nx": 128, "ny": 96, "nz": 64, "lz": 4, "memory_gb": 4}
        found = probe(repeats=1, threads=2, **keys)
        return f"**{found['total_gb']:.2f} GB**, in {found['seconds']:.0f} s on two threads"

    yield "peak memory of a gradient at 128 x 96 x 64 float64, T = 10, with `memory_gb=4`", measure


SECTIONS = [memory, large]
