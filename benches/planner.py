"""Times the automatic choice of solver against each forced one, over shapes of graph.

    python benches/planner.py [--scale 1.0] [--repeats 3] [SHAPE ...]

Each solver runs in a process of its own and is given up after `--patience` seconds. The times
are of the solve alone, with those of the whole fit in brackets; each is the best of the repeats.
A shared machine's speed drifts between processes, so for the ratio the automatic choice and the
quickest forced solver run again, in turns.
"""

from __future__ import annotations

import argparse
import multiprocessing
import time
from collections.abc import Callable

import numpy as np
import polars as pl
from numpy.typing import NDArray

import fextx

Codes = NDArray[np.int64]
Shape = Callable[[int, np.random.Generator], list[Codes]]

FORCED = ("cholesky", "sparse", "iterative")
YEARS = 8


def workers(rows: int) -> Codes:
    return np.arange(rows) // YEARS


def spells(rows: int, move: float, rng: np.random.Generator) -> Codes:
    """Numbers the runs of rows in which a worker stays at one firm."""
    return np.cumsum((np.arange(rows) % YEARS == 0) | (rng.random(rows) < move)) - 1


def random(rows: int, rng: np.random.Generator) -> list[Codes]:
    return [workers(rows), rng.integers(0, rows // 200, rows)]


def ring(rows: int, rng: np.random.Generator) -> list[Codes]:
    return [workers(rows), np.arange(rows) % (rows // 200 + 1), np.arange(rows) % YEARS]


def chain(rows: int, rng: np.random.Generator) -> list[Codes]:
    """Firms in a line. One worker in five moves, to the next firm."""
    worker = workers(rows)
    return [worker, worker // 5 + ((worker % 5 == 0) & (np.arange(rows) % 2 == 0))]


def local_markets(rows: int, rng: np.random.Generator) -> list[Codes]:
    spell, markets = spells(rows, 0.05, rng), max(rows // 20_000, 2)
    strayed = (rng.random(rows) < 0.02) * rng.integers(-2, 3, rows)
    market = (rng.integers(0, markets, rows)[workers(rows)] + strayed[spell]) % markets
    firm = 100 * market + rng.integers(0, 100, rows)[spell]
    return [workers(rows), firm, np.arange(rows) % YEARS]


def heavy_tails(rows: int, rng: np.random.Generator) -> list[Codes]:
    """Firm sizes fall off as one over their rank."""
    size = (rows // 50) ** rng.random(rows)
    return [workers(rows), size.astype(np.int64)[spells(rows, 0.1, rng)], np.arange(rows) % YEARS]


def islands(rows: int, rng: np.random.Generator) -> list[Codes]:
    return [workers(rows), 10 * (workers(rows) // 60) + rng.integers(0, 10, rows)]


def equal_sizes(rows: int, rng: np.random.Generator) -> list[Codes]:
    return [rng.integers(0, rows // 10, rows) for _ in range(2)]


def four_effects(rows: int, rng: np.random.Generator) -> list[Codes]:
    firm = rng.integers(0, rows // 200, rows)[spells(rows, 0.1, rng)]
    occupation = rng.integers(0, 300, rows)[spells(rows, 0.15, rng)]
    return [workers(rows), firm, occupation, np.arange(rows) % YEARS]


def crossed(rows: int, rng: np.random.Generator) -> list[Codes]:
    return [rng.integers(0, size, rows) for size in (1_000, 400, 150)]


def skewed(levels: int, draws: int, rng: np.random.Generator) -> Codes:
    """Levels whose frequencies fall off as one over their rank."""
    popularity = 1 / (3 + np.arange(levels))
    return rng.choice(levels, draws, p=popularity / popularity.sum())


def register(rows: int, rng: np.random.Generator) -> list[Codes]:
    frame = fextx.simulate.register(rows, seed=int(rng.integers(2**32)))
    return [frame[name].to_numpy() for name in ("worker", "firm", "year")]


def staff_by_year(posts: int, years: int, rng: np.random.Generator) -> Codes:
    """Who holds each post. In a year 1% of the teachers trade posts and 8% give way to new ones."""
    staff = np.tile(np.arange(posts), (years, 1))
    for year in range(1, years):
        staff[year] = staff[year - 1]
        movers = np.flatnonzero(rng.random(posts) < 0.01)
        staff[year, movers] = rng.permutation(staff[year, movers])
        leavers = np.flatnonzero(rng.random(posts) < 0.08)
        staff[year, leavers] = staff[year].max() + 1 + np.arange(len(leavers))
    return staff


def pupils(rows: int, rng: np.random.Generator) -> list[Codes]:
    """Pupils, teachers and school-years. Schools are of all sizes, and few people change them."""
    grades, years, pupils_per_post = 5, 12, 15
    pupil, grade = np.divmod(np.arange(rows), grades)
    count = int(pupil[-1]) + 1
    year = rng.integers(0, years - grades + 1, count)[pupil] + grade
    schools = max(count // 300, 2)
    size = np.minimum(1 + rng.pareto(1.5, schools), 30)
    share = size / size.sum()
    home = rng.choice(schools, count, p=share)[pupil]
    spell = np.cumsum((grade == 0) | (rng.random(rows) < 0.04)) - 1
    has_moved = spell != spell[pupil * grades]
    school = (home + has_moved * rng.integers(-20, 21, rows)[spell]) % schools
    posts = np.ceil(share * count / pupils_per_post).astype(np.int64)
    post = (np.cumsum(posts) - posts)[school] + rng.integers(0, posts[school])
    return [pupil, staff_by_year(int(posts.sum()), years, rng)[year, post], school * years + year]


def buyers(rows: int, rng: np.random.Generator) -> list[Codes]:
    """Buyers, sellers and product-months, all with heavy tails. A seller has one main product."""
    sellers, products, months = rows // 60, max(rows // 1_500, 3), 36
    buyer = np.sort((rows // 8 * rng.random(rows) ** 2.5).astype(np.int64))
    switches = (np.diff(buyer, prepend=-1) > 0) | (rng.random(rows) < 0.3)
    seller = skewed(sellers, rows, rng)[np.cumsum(switches) - 1]
    catalogue = skewed(products, 3 * sellers, rng).reshape(sellers, 3)
    product = catalogue[seller, rng.choice(3, rows, p=[0.9, 0.08, 0.02])]
    return [buyer, seller, product * months + rng.integers(0, months, rows)]


SHAPES: dict[str, Shape] = {
    shape.__name__: shape
    for shape in (
        *(random, ring, chain, local_markets, heavy_tails),
        *(islands, equal_sizes, four_effects, crossed),
        *(register, pupils, buyers),
    )
}


def fitter(shape: str, rows: int) -> Callable[[str], fextx.Fit]:
    """Fits one data set of this shape with a given solver."""
    rng = np.random.default_rng(0)
    effects = {f"e{i}": codes for i, codes in enumerate(SHAPES[shape](rows, rng))}
    x1, x2, y = rng.normal(size=(3, rows))
    for codes in effects.values():
        y += rng.normal(size=codes.max() + 1)[codes]
    data = pl.DataFrame({"y": y + x1 - x2, "x1": x1, "x2": x2, **effects})
    formula = f"y ~ x1 + x2 | {' + '.join(effects)}"
    return lambda solver: fextx.feols(
        formula, data, solver=solver, memory_limit="4GB", progress=False
    )


def measure(shape: str, rows: int, solver: str, repeats: int) -> tuple[str, float, float]:
    """The solver that ran, and the least seconds of the solve and of the whole fit."""
    fit_with, solves, fits = fitter(shape, rows), [], []
    while len(fits) < repeats and sum(fits) < 5:
        start = time.perf_counter()
        fit = fit_with(solver)
        fits.append(time.perf_counter() - start)
        solves.append(fit.timings["solve"])
    return fit.solver.name, min(solves), min(fits)


def against(shape: str, rows: int, rival: str, repeats: int) -> float:
    """The automatic solver's time over that of `rival`, as the median of some turns."""
    fit_with = fitter(shape, rows)
    turns = [[fit_with(s).timings["solve"] for s in ("auto", rival)] for _ in range(repeats)]
    return float(np.median([auto / forced for auto, forced in turns]))


def attempt(
    shape: str, rows: int, solver: str, options: argparse.Namespace
) -> tuple[str, float, float] | str:
    """A measurement, or why there is none."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        job = pool.apply_async(measure, (shape, rows, solver, options.repeats))
        try:
            return job.get(options.patience)
        except multiprocessing.TimeoutError:
            return f"over {options.patience:g} s"
        except MemoryError:
            return "over 4 GB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shapes", nargs="*", metavar="SHAPE", help=", ".join(SHAPES))
    parser.add_argument("--scale", type=float, default=1.0, help="millions of rows")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--patience", type=float, default=15.0)
    options = parser.parse_args()
    if unknown := set(options.shapes) - set(SHAPES):
        parser.error(f"there is no shape {min(unknown)!r}")

    print(f"| shape | chosen | auto | {' | '.join(FORCED)} | auto / best |")
    print("| --- " * (4 + len(FORCED)) + "|")
    rows = int(options.scale * 1e6)
    for shape in options.shapes or SHAPES:
        auto, *forced = (attempt(shape, rows, solver, options) for solver in ("auto", *FORCED))
        if isinstance(auto, str):
            raise SystemExit(f"the automatic solver took {auto} on {shape}")
        cells = [r if isinstance(r, str) else f"{r[1]:.3f} ({r[2]:.2f})" for r in (auto, *forced)]
        times = {s: r[1] for s, r in zip(FORCED, forced, strict=True) if not isinstance(r, str)}
        best = min(times, key=times.__getitem__, default=None)
        ratio = against(shape, rows, best, options.repeats) if best else float("nan")
        print(f"| {shape} | {auto[0]} | {' | '.join(cells)} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
