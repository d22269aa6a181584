"""Measure the figures of docs/speed.md in one run, on an idle machine.

    python tools/benchmark.py --dedalus ITS/PYTHON --against CHECKOUT [SECTION ...]

It prints a Markdown table, and writes it to outputs/benchmark. A row that needs a rival that was
not given, or that fails, says so. Rivals are timed in turn, several times over, and the fastest
time of each counts, so that a noisy machine affects both alike.
"""

import argparse
import subprocess

import torch
from benchmarks import commands, forward, gradients, memory, processes
from benchmarks.common import OUT, NotMeasured

SECTIONS = {
    section.__name__: section
    for module in (gradients, forward, memory, processes, commands)
    for section in module.SECTIONS
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--dedalus", help="the Python of an environment that has Dedalus 3")
    parser.add_argument("--against", help="a checkout of an earlier commit, to compare with")
    parser.add_argument("--field", help="a file for the 3D simulation to start from, not noise")
    parser.add_argument("--every", type=int, default=1, help="time every n-th case of preset=paper")
    parser.add_argument("sections", nargs="*", help=f"any of: {' '.join(SECTIONS)} (default: all)")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    OUT.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    lines = ["| what | measured |", "| --- | --- |"]
    print(*lines, sep="\n")
    for name in options.sections or SECTIONS:
        for what, measure in SECTIONS[name](options):
            try:
                result = measure()
            except (NotMeasured, subprocess.CalledProcessError, OSError) as reason:
                result = f"not measured: {reason}"
            lines.append(f"| {what} | {result} |")
            print(lines[-1], flush=True)
            (OUT / "table.md").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
