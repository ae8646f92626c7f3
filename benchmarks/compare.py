"""Run pyMOR and sylvframe in turn, each in a process of its own, and print a Markdown table."""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median, median_low

from workloads import WORKLOADS

HERE = Path(__file__).parent
COLUMNS = ("Workload", "Solver", "Seconds", "Times faster", "Rank", "Residual", "GB a process")


def run(*command: object) -> dict[str, float] | None:
    words = ["timeout", "1800", *map(str, command)]
    finished = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(finished.stdout)


def row(name: str, solver: str, runs: list[dict[str, float]], ratio: str = "") -> None:
    seconds, residual, memory = (
        median(r[key] for r in runs) for key in ("seconds", "residual", "memory")
    )
    rank = median_low(r["rank"] for r in runs)
    cells = (f"`{name}`", solver, f"{seconds:.2f}", ratio, rank, f"{residual:.1e}", f"{memory:.2f}")
    print("|", " | ".join(map(str, cells)), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--repeat", type=int, default=3, help="paired runs; the median counts")
    parser.add_argument("--peers", required=True, help="a Python that has pyMOR")
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}")
    available = [name for name in WORKLOADS if "rail" not in name or "SYLVFRAME_DATA" in os.environ]

    print(f"| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    for name in args.workloads or available:
        peer, ours = [], []
        for _ in range(args.repeat):
            peer.append(run(args.peers, HERE / "time_pymor.py", name))
            ours.append(
                run("mpiexec", "-n", args.ranks, sys.executable, HERE / "time_sylvframe.py", name)
            )
        ratio = ""
        if peer[0] is not None:
            row(name, "pyMOR tuned", peer)
            ratios = [p["seconds"] / o["seconds"] for p, o in zip(peer, ours, strict=True)]
            ratio = f"{median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"
        row(name, "sylvframe", ours, ratio)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
