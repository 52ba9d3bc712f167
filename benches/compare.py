"""Runs fextx beside its peers, checks that the answers agree, and prints the ratios.

    make bench                                   every workload and peer
    make bench ARGS="paper-9 payroll --peers fereg --chart chart.svg"

Peers compute the slopes with clustered errors. fextx does that too, and then the far larger job of
every level with its error, which no peer offers. Those errors are exact, or within 2% on the
workloads in SIMULATED. Tables go to standard output and progress to standard error.
The exit status is 1 if fextx fails or the answers differ.
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from report import megabytes, print_machine, print_table, ratio, seconds
from trial import FORMS, JOBS, PEERS, Result, Trial, run
from workloads import GENERALISED, HEADLINE, WORKLOADS

# Peers stop iterating at about six digits. Their errors can differ by more, because they count
# parameters without regard to disconnected groups, or keep singletons.
ESTIMATE_TOLERANCE, ERROR_TOLERANCE = 1e-5, 2e-3
# Their factors fill in, so that every level's exact error takes minutes and many gigabytes.
SIMULATED = {"panel-random", "register", "register-poisson"}
TOLERANCE = 0.02
# Simulation is slow too where levels are tied in tight groups, and is not done with slopes.
SLOPES_ONLY = {"register-four", "register-yearly", "register-trends", "gravity-linear", "gravity"}


@dataclass(frozen=True)
class Comparison:
    ours: Result
    full: Result
    peers: dict[str, Result]


def differences(ours: Result, peer: Result) -> tuple[float, float]:
    """The largest relative differences in the estimates and in the errors."""
    pairs = (ours.estimates, peer.estimates), (ours.errors, peer.errors)
    estimates, errors = (float(np.max(np.abs(np.divide(b, a) - 1))) for a, b in pairs)
    return estimates, errors


def difference_cell(ours: Result, peer: Result) -> str:
    return "" if ours.failure or peer.failure else "{:.0e}, {:.0e}".format(*differences(ours, peer))


def disagreement(ours: Result, peer: Result) -> str:
    if ours.failure or peer.failure:
        return ""
    estimates, errors = differences(ours, peer)
    if estimates <= ESTIMATE_TOLERANCE and errors <= ERROR_TOLERANCE:
        return ""
    return f"estimates differ by {estimates:.1e} and errors by {errors:.1e}"


def print_tables(comparisons: dict[str, Comparison], peers: list[str]) -> None:
    times, ratios, memory, agreement = [], [], [], []
    for name, each in comparisons.items():
        ours, theirs = [each.ours, each.full], list(each.peers.values())
        times.append([name, f"{each.ours.rows:,}", *map(seconds, ours + theirs)])
        memory.append([name, *map(megabytes, ours + theirs)])
        ratios.append([name, *(ratio(peer.seconds, us.seconds) for us in ours for peer in theirs)])
        agreement.append([name, *(difference_cell(each.ours, peer) for peer in theirs)])
    columns = ["fextx", "fextx, every level's error", *peers]
    print_table("Seconds:", ["Workload", "Rows", *columns], times)
    against = [peer + job for job in ("", ", over every level's error") for peer in peers]
    print_table("The peer's time over that of fextx:", ["Workload", *against], ratios)
    print_table("Megabytes beyond the frame:", ["Workload", *columns], memory)
    title = "Largest relative difference from fextx, in estimates and in errors:"
    print_table(title, ["Workload", *peers], agreement)


def draw(comparisons: dict[str, Comparison], path: Path) -> None:
    """A row for each workload and a dot for each tool, since bars mislead on a log scale."""
    from matplotlib.figure import Figure

    series = {
        "fextx": [each.ours for each in comparisons.values()],
        "fextx, with every level's error": [each.full for each in comparisons.values()],
    }
    for each in comparisons.values():
        for peer, result in each.peers.items():
            series.setdefault(peer, []).append(result)
    blue = "#0b5cad"
    styles = [("o", blue, blue), ("o", blue, "none"), ("s", "#d55e00", "#d55e00")]
    styles += [("D", "#555555", "#555555"), ("^", "#009e73", "#009e73"), ("v", "#cc79a7", "none")]
    chart = Figure(figsize=(8, 1.5 + 0.38 * len(comparisons)), layout="constrained")
    axes, rows = chart.subplots(), range(len(comparisons))
    for (label, results), (marker, edge, face) in zip(series.items(), styles, strict=False):
        times = [result.seconds for result in results]
        axes.plot(times, rows, marker, color=edge, markerfacecolor=face, markersize=7, label=label)
    labels = [f"{name} ({each.ours.rows / 1e6:.3g}M rows)" for name, each in comparisons.items()]
    axes.set_yticks(rows, labels)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("Seconds for the slopes with clustered errors (log scale)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(color="#e4e4e4")
    axes.spines[["top", "right", "left"]].set_visible(False)
    chart.legend(loc="outside upper center", ncols=len(series), frameon=False, handletextpad=0.1)
    chart.savefig(path, dpi=160, metadata={"Date": None} if path.suffix == ".svg" else None)


def parser_for(description: str | None) -> argparse.ArgumentParser:
    """With the options of a trial."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--runs", type=int, default=3, help="timed fits; the median is reported")
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the rows to use")
    parser.add_argument("--timeout", type=float, default=300.0, help="seconds for one trial")
    return parser


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument(
        "workloads", nargs="*", default=[*HEADLINE, *GENERALISED], help=", ".join(WORKLOADS)
    )
    default_peers = ["fereg", "pyfixest", "hdfe-stream"]
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=default_peers)
    parser.add_argument("--job", choices=["slopes", "levels"], default="slopes", help=str(JOBS))
    parser.add_argument("--form", choices=FORMS, default="text", help="a variation of the input")
    parser.add_argument("--chart", type=Path, default=Path("target/benchmarks.svg"))
    args = parser.parse_args()
    if unknown := set(args.workloads) - set(WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}; there are {', '.join(WORKLOADS)}")

    comparisons, faults = {}, []
    for name in args.workloads:
        limits = {"runs": args.runs, "scale": args.scale, "timeout": args.timeout}
        trial = Trial(name, job=args.job, form=args.form, **limits)
        ours = run(trial)
        every_level = replace(trial, job="full", tolerance=TOLERANCE if name in SIMULATED else None)
        full = Result(failure="not run") if name in SLOPES_ONLY else run(every_level)
        peers = {peer: run(replace(trial, tool=peer)) for peer in args.peers}
        comparisons[name] = Comparison(ours, full, peers)
        found = {"fextx": ours.failure, "every level": "" if name in SLOPES_ONLY else full.failure}
        found |= {peer: disagreement(ours, result) for peer, result in peers.items()}
        faults += [f"{name}, {who}: {fault}" for who, fault in found.items() if fault]
    print_tables(comparisons, args.peers)
    print_machine(["fextx", *args.peers])
    args.chart.parent.mkdir(parents=True, exist_ok=True)
    draw(comparisons, args.chart)
    print(f"The chart is in {args.chart}.", *faults, sep="\n", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
