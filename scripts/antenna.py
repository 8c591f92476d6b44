"""Design Yagi-Uda antennas with filterqn, SLSQP and Ipopt, and plot the radiation patterns.

    python scripts/antenna.py --wires 5 20 --plot docs/images/antenna.png

The verdicts are those of harness/judge.py.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from harness.command import new_parser, run_script
from harness.entrants import Entrant, add_solvers, contest, installed
from harness.judge import judge
from harness.markdown import Row, print_table
from harness.model import Model

from filterqn import load
from filterqn.arrays import Array
from filterqn.reporting.plots import check_destination

HEADER = (
    *("wires", "solver", "gain (dBi)", "violation", "KKT residual"),
    *("values", "gradients", "seconds", "verdict"),
)
FLOOR_DBI = -20  # the centre of the polar plots

Design = tuple[Any, Array]  # a YAGI problem, and the best point found for it


def compare(
    problems: Sequence[Any], entrants: Sequence[Entrant], designs: list[Design]
) -> Iterator[Row]:
    """A row for each start and each solver. The first solver's answers go into `designs`."""
    for problem in problems:
        wires, model = problem.n // 2, Model.of(problem)
        start = judge(model, model.x0)
        yield wires, "(start)", f"{-start.f:.4f}", f"{start.violation:.1e}", *[""] * 5
        for who in entrants:
            run = contest(who, model)
            if who is entrants[0] and run.x is not None:
                designs.append((problem, run.x))
            verdict = run.verdict
            quality = f"{-verdict.f:.4f}", f"{verdict.violation:.1e}", f"{verdict.residual:.1e}"
            cost = run.values, run.gradients, f"{run.seconds:.2f}"
            yield wires, who.label, *quality, *cost, run.fault or "solved"


def plot(designs: Sequence[Design], path: Path) -> None:
    """A row for each antenna: its wires, and its patterns in the two principal planes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.9 * len(designs)), dpi=100, layout="constrained")
    angles = np.linspace(0, 2 * np.pi, 721)
    rows = figure.subfigures(len(designs), squeeze=False)[:, 0]
    for row, (problem, best) in zip(rows, designs, strict=True):
        layout = row.add_subplot(1, 3, 1, xlabel="position (wavelengths)")
        layout.set(title=f"{problem.n // 2} wires", ylabel="length (wavelengths)")
        layout.spines[["top", "right"]].set_visible(False)
        across, within = (row.add_subplot(1, 3, i, projection="polar") for i in (2, 3))
        across.set_title("across the wires (H-plane)")
        within.set_title("in their plane (E-plane)")
        for label, x, colour in ("before", problem.x0, "0.6"), ("after", best, "C0"):
            antenna = problem.antenna(x)
            lengths, positions = x.reshape(2, -1)
            label = f"{label}: {problem.objective(x):.2f} dBi"
            layout.plot(positions, lengths, "o-", color=colour, linewidth=0.8, label=label)
            for axes, gain in (across, antenna.gain(angles)), (within, antenna.gain(0, angles)):
                dbi = 10 * np.log10(np.maximum(gain, 10 ** (FLOOR_DBI / 10)))
                axes.plot(angles, dbi, color=colour)
        layout.legend(frameon=False)
        for axes in across, within:
            axes.set_rgrids([-10, 0, 10, 20], ["-10", "0", "10", "20 dBi"], angle=67, fontsize=8)
            axes.set_rlim(FLOOR_DBI, max(20, problem.objective(best) + 1))
    figure.savefig(path, bbox_inches="tight")


def parse_arguments() -> argparse.Namespace:
    parser = new_parser(__doc__)
    parser.add_argument("--wires", type=int, nargs="+", default=[5, 20], help="default: 5 20")
    parser.add_argument("--unknowns", type=int, default=31, help="currents a wire (default: 31)")
    parser.add_argument("--maxiter", type=int, default=300, help="for every solver (default: 300)")
    add_solvers(parser, ["filterqn", "slsqp", "ipopt", "ipopt:limited_memory_max_history=40"])
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the first solver's designs")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    if arguments.plot:
        check_destination(arguments.plot)
    problems = [load("YAGI", wires=wires, unknowns=arguments.unknowns) for wires in arguments.wires]
    designs: list[Design] = []
    entrants = [who.limited(arguments.maxiter) for who in installed(arguments.solvers)]
    print_table(HEADER, compare(problems, entrants, designs), "><>>>>>><")
    if arguments.plot:
        plot(designs, arguments.plot)


if __name__ == "__main__":
    run_script(main)
