"""Time of the wild cluster bootstrap beside that of a fit, and of Conley errors beside fereg's.

    python benches/inference.py [--only bootstrap|conley] [--runs N] [--scale SHARE]

The bootstrap makes 9,999 draws with 50 clusters on a million rows, and finds the interval. Conley
errors are timed with their whole fit, on 100,000 places in an area the size of the United States.
"""

from __future__ import annotations

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import polars as pl

import fextx

CLUSTERS = 50
EFFECTS = {
    "unit": "nested in the clusters",
    "unit + year": "the years cross them",
    "unit + industry^year": "2,000 levels cross them",
    "firm + year": "the largest effect crosses them",
}
CUTOFFS = (25, 100)
# fereg's globe has a radius of 6,376 km, so this much more cutoff joins the same pairs.
FEREG_RADIUS = 6376 / 6371


def timed(call: Callable[[], Any], runs: int) -> tuple[float, Any]:
    """The median time, after a first run that gives the result."""
    result, times = call(), []
    for _ in range(runs):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def states(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(rows), 20)
    state = unit % CLUSTERS
    policy = 1.0 * (year >= rng.integers(5, 30, CLUSTERS)[state])
    x1, x2, noise = rng.normal(size=(3, rows))
    y = 0.1 * policy + x1 + rng.normal(size=(CLUSTERS, 20))[state, year] + noise
    others = {"industry": rng.integers(100, size=rows), "firm": rng.integers(rows // 20, size=rows)}
    labels = {"unit": unit, "year": year, "state": state, **others}
    return pl.DataFrame({"y": y, "policy": policy, "x1": x1, "x2": x2, **labels})


def bootstrap(scale: float, runs: int) -> None:
    frame = states(max(int(1_000_000 * scale), 5000))
    print(f"9,999 draws with {CLUSTERS} clusters, {len(frame):,} rows")
    for effects, note in EFFECTS.items():
        formula = f"y ~ policy + x1 + x2 | {effects}"
        fitting, fit = timed(partial(fextx.feols, formula, frame, {"CRV1": "state"}), runs)
        drawing, test = timed(partial(fit.wildboottest, "policy"), runs)
        print(
            f"  {effects:<22}fit {fitting:6.3f} s  bootstrap {drawing:6.3f} s "
            f"= {drawing / fitting:4.1f} fits  p = {test.p_value:.4f}  ({note})",
            flush=True,
        )


def towns(places: int, periods: int) -> pl.DataFrame:
    """Half the places are spread evenly, and half crowd round 200 cities."""
    rng = np.random.default_rng(0)
    points = rng.uniform([25, -125], [49, -67], size=(places, 2))
    near = points[rng.integers(200, size=places // 2)]
    points[places - len(near) :] = near + 0.4 * rng.normal(size=near.shape)
    place, year = np.divmod(np.arange(places * periods), periods)
    lat, lon = points[place].T
    x1, x2, noise = rng.normal(size=(3, len(place)))
    x1 += np.sin(lat + year)
    columns = {"y": x1 + np.sin(lon - year) + noise, "x1": x1, "x2": x2, "lat": lat, "lon": lon}
    return pl.DataFrame({**columns, "place": place, "year": year, "state": place % 50})


def conley(scale: float, runs: int) -> None:
    import fereg

    places = max(int(100_000 * scale), 500)
    for periods, effects in ((1, "state"), (5, "place + year")):
        frame, formula = towns(places, periods), f"y ~ x1 + x2 | {effects}"
        print(f"Conley errors, {places:,} places, {len(frame):,} rows")
        for cutoff in CUTOFFS:
            options = {"lat": "lat", "lon": "lon", "cutoff": cutoff}
            ours, fit = timed(
                partial(fextx.feols, formula, frame, "conley", vcov_kwargs=options), runs
            )
            options |= {"cutoff": cutoff * FEREG_RADIUS}
            line = f"  {cutoff:>4} km  fextx {ours:6.3f} s"
            for distance in ("triangular", "spherical"):
                kwargs = {**options, "distance": distance}
                call = partial(fereg.feols, formula, frame, vcov="conley", vcov_kwargs=kwargs)
                theirs, other = timed(call, runs)
                line += f"  fereg, {distance} {theirs:6.3f} s"
            gap = abs(np.asarray(other.se())[0] / fit.se()["x1"] - 1)
            print(f"{line}  (whose error differs by {gap:.0e})", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["bootstrap", "conley"])
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--scale", type=float, default=1.0, help="a share of the rows and places")
    arguments = parser.parse_args()
    for part in (bootstrap, conley):
        if arguments.only in (None, part.__name__):
            part(arguments.scale, arguments.runs)


if __name__ == "__main__":
    main()
