"""How the cost of a fit moves with its options, its input, its threads and its size.

    python benches/variations.py [STUDY ...]

inference   HC3, two-way clustering and five outcomes, against one-way clustering
inputs      other forms of the same table, against fereg
threads     one thread against two
rows        ten times the rows
sets        the paper's 13 parameter sets, with every level's error
levels      every level's error on the panels, and a sample checked by separate solves
register    every level's error on a register, exact and simulated, at two sizes
wide        an event study with a thousand indicators and half a million units
linalg      fextx.linalg against SciPy's LAPACK
stages      where the time goes, beside the least that the machine allows
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from statistics import harmonic_mean
from typing import Any

import numpy as np

import fextx
from compare import disagreement, parser_for
from floors import STAGES, bytes_read, read_rate
from report import figure, megabytes, print_machine, print_table, ratio, seconds
from trial import FORMS, Trial, prepare, run
from workloads import HEADLINE, PAPER, WORKLOADS, load


def inference(base: Trial) -> list[str]:
    trials = {
        "clustered by employee": base,
        "iid": replace(base, vcov="iid"),
        "HC1": replace(base, vcov="HC1"),
        "HC3": replace(base, vcov="HC3"),
        "clustered by employee and year": replace(base, vcov={"CRV1": "employee+year"}),
        "five outcomes, clustered by employee": replace(base, outcomes=5),
    }
    results = {name: run(trial) for name, trial in trials.items()}
    one_way = results["clustered by employee"].seconds
    rows = [[name, seconds(each), ratio(each.seconds, one_way)] for name, each in results.items()]
    print_table(f"Inference on {base.workload}:", ["Fit", "Seconds", "Over the first"], rows)
    return [result.failure for result in results.values()]


def inputs(base: Trial) -> list[str]:
    rows, faults = [], []
    for form in FORMS:
        # A thousand rows cannot support the payroll's 1,200 levels.
        source = {"workload": "paper-1", "scale": 1.0} if form == "1,000 rows" else {}
        trial = replace(base, form=form, **source)
        ours, peer = run(trial), run(replace(trial, tool="fereg"))
        times = [seconds(ours), seconds(peer), ratio(peer.seconds, ours.seconds)]
        rows.append([form, trial.workload, *times, megabytes(ours), megabytes(peer)])
        faults += [ours.failure, disagreement(ours, peer)]
    header = ["Input", "Workload", "fextx, s", "fereg, s", "Ratio", "fextx, MB", "fereg, MB"]
    print_table("Slopes with clustered errors, from other inputs:", header, rows)
    return faults


def in_turns(trial: Trial) -> tuple[np.ndarray, bool]:
    """Seconds on one thread, on two, and for two one-thread fits at once, in a row for each turn;
    and whether all had the same bits.

    A shared machine's speed drifts within seconds, so the fits of a turn follow each other.
    Changing the number of threads starts new ones, so a short fit is repeated and the last counts.
    """
    formula, data, options = prepare(trial)
    answers = []

    def timed(threads: int) -> float:
        start = end = began = time.perf_counter()
        while end - began < 0.3 * trial.scale:
            start = time.perf_counter()
            fit = fextx.feols(formula, data, threads=threads, **options)
            end = time.perf_counter()
            answers.append((fit.coef(), fit.se()))
            del fit
        return end - start

    with ThreadPoolExecutor(2) as pool:
        turns = range(4 * trial.runs - 1)
        times = [(timed(1), timed(2), harmonic_mean(pool.map(timed, [1, 1]))) for _ in turns]
    return np.array(times), all(answer == answers[0] for answer in answers)


def threads(base: Trial) -> list[str]:
    rows, faults = [], []
    for name in HEADLINE[1:]:
        times, same = in_turns(replace(base, workload=name))
        one, two, paired = times.T
        figures = [figure(np.median(each)) for each in (one, two, one / two, 2 * one / paired)]
        rows.append([name, *figures])
        faults.append("" if same else f"{name}: the bits differ")
    header = ["Workload", "One", "Two", "Ratio", "Two fits at once"]
    print_table("Seconds by threads:", header, rows)
    return faults


def rows(base: Trial) -> list[str]:
    small, large = (run(replace(base, workload=name)) for name in ("payroll-small", "payroll"))
    table = [[f"{each.rows:,}", seconds(each), megabytes(each)] for each in (small, large)]
    growth = ratio(large.seconds, small.seconds), ratio(large.megabytes, small.megabytes)
    print_table("Ten times the payroll:", ["Rows", "Seconds", "MB"], [*table, ["Ratio", *growth]])
    return [small.failure, large.failure]


def every_level(base: Trial, names: list[str]) -> tuple[list[list[str]], list[str]]:
    table, faults = [], []
    for name in names:
        result = run(replace(base, workload=name, job="full"))
        levels, missing = result.details.get("levels", 0), result.details.get("without_error")
        table.append([name, f"{result.rows:,}", f"{levels:,}", seconds(result), megabytes(result)])
        faults.append(result.failure or (f"{name}: {missing} levels lack one" if missing else ""))
    return table, faults


LEVELS_HEADER = ["Workload", "Rows", "Levels", "Seconds", "MB"]


def sets(base: Trial) -> list[str]:
    table, faults = every_level(base, list(PAPER))
    print_table("The paper's parameter sets, with every level's error:", LEVELS_HEADER, table)
    return faults


def worst_of_a_sample(name: str, scale: float, per_effect: int = 8) -> float:
    """`fixef` reads errors off a selected inverse; `contrast` solves for each by itself."""
    fit = fextx.feols(WORKLOADS[name].formula(), load(name, scale))
    everything = fit.fixef(se=True)
    # Outside the reference worker's component, a difference from that worker is not identified.
    home = everything.filter("is_reference")["component"][0]
    identified = everything.filter(is_reference=False, component=home)
    differences = []
    for table in identified.partition_by("effect"):
        for row in table.sample(min(per_effect, len(table)), seed=1).iter_rows(named=True):
            contrast = fit.contrast({f"{row['effect']}[T.{row['level']}]": 1})
            differences.append(abs(contrast.std_error / row["std_error"] - 1))
    return float(np.max(differences))


def levels(base: Trial) -> list[str]:
    names = ["panel-ring", "panel-local"]
    table, faults = every_level(base, names)
    for name, row in zip(names, table, strict=True):
        worst = worst_of_a_sample(name, base.scale)
        row.append(f"{worst:.0e}")
        faults.append("" if worst <= 1e-8 else f"{name}: a level's error is off by {worst:.1e}")
    header = [*LEVELS_HEADER, "Largest difference from `contrast`"]
    print_table("Every level's iid error on the panels:", header, table)
    return faults


def register(base: Trial) -> list[str]:
    jobs = {
        "clustered slopes": base,
        "iid, within 2%": replace(base, job="full", tolerance=0.02),
        "HC1, within 5%": replace(base, job="full", vcov="HC1", tolerance=0.05),
        "iid, exact": replace(base, job="full"),
        "HC1, exact": replace(base, job="full", vcov="HC1"),
    }
    table, faults = [], []
    for name, trial in jobs.items():
        small = run(replace(trial, workload="register-small"))
        row, results = [name, seconds(small), megabytes(small), "", "", ""], [small]
        if "exact" not in name:
            results.append(large := run(replace(trial, workload="register")))
            row[3:] = seconds(large), megabytes(large), ratio(large.seconds, small.seconds)
        table.append(row)
        faults += [result.failure for result in results]
    header = ["Job", "register-small, s", "MB", "register, s", "MB", "Ratio"]
    print_table("The levels' errors on a register:", header, table)
    return faults


def wide(base: Trial) -> list[str]:
    result = run(replace(base, workload="event-study-wide"))
    row = [f"{result.rows:,}", seconds(result), megabytes(result)]
    print_table("A wide event study, clustered by unit:", ["Rows", "Seconds", "MB"], [row])
    return [result.failure]


def best_time(work: Callable[[], Any], runs: int) -> tuple[float, Any]:
    times: list[float] = []
    while len(times) < runs and sum(times) < 20:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def linalg(base: Trial) -> list[str]:
    from scipy.linalg import lapack

    def lapack_diagonal(r: Any) -> Any:
        inverse = lapack.dtrtri(r)[0]
        return np.einsum("ij,ij->i", inverse, inverse)

    table, faults = [], []
    for order in (round(6_200 * base.scale), round(16_000 * base.scale)):
        a = np.random.default_rng(0).uniform(-1, 1, (order, order))
        a += a.T
        a[np.diag_indices(order)] = 2 * order
        r = fextx.linalg.cholesky(a)
        # Each library gets its own layout. LAPACK's inverse fills one triangle only.
        columns = np.asfortranarray(r)
        contests = {
            "cholesky": (a, lambda a=a: lapack.dpotrf(a.T)[0]),
            "inverse": (r, lambda r=columns: lapack.dpotri(r)[0]),
            "inverse_diagonal": (r, partial(lapack_diagonal, columns)),
        }
        for name, (argument, theirs) in contests.items():
            our_time, ours = best_time(partial(getattr(fextx.linalg, name), argument), base.runs)
            their_time, expected = best_time(theirs, base.runs)
            times = figure(our_time), figure(their_time), ratio(our_time, their_time)
            table.append([f"`{name}`", f"{order:,}", *times])
            first_row = np.s_[:] if ours.ndim == 1 else np.s_[0]
            if not np.allclose(ours[first_row], expected[first_row], rtol=1e-9, atol=1e-15):
                faults.append(f"{name} differs from LAPACK at order {order}")
    print_table("Dense routines:", ["Routine", "Order", "fextx, s", "SciPy, s", "Ratio"], table)
    return faults


def stages(base: Trial) -> list[str]:
    rate, table, faults = read_rate(), [], []
    for name in HEADLINE[1:]:
        result = run(replace(base, workload=name))
        faults.append(result.failure)
        if not result.failure:
            found = result.details
            floors = bytes_read(WORKLOADS[name], load(name, base.scale), found["steps"])
            cells = [f"{found['timings'][s]:.3f} ({floors[s] / rate:.3f})" for s in STAGES]
            table.append([name, found["solver"], *cells])
    title = f"Seconds by stage for clustered slopes, and the floor at {rate / 1e9:.0f} GB/s:"
    print_table(title, ["Workload", "Solver", *STAGES], table)
    return faults


STUDIES = {
    study.__name__: study
    for study in (inference, inputs, threads, rows, sets, levels, register, wide, linalg, stages)
}


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help="by default, all")
    args = parser.parse_args()
    if unknown := set(args.studies) - set(STUDIES):
        parser.error(f"no study {', '.join(unknown)}; there are {', '.join(STUDIES)}")
    base = Trial("payroll-small", runs=args.runs, scale=args.scale, timeout=args.timeout)
    faults = [f"{name}: {fault}" for name in args.studies for fault in STUDIES[name](base) if fault]
    print_machine(["fextx", "fereg", "scipy"])
    print(*faults, sep="\n", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
