"""Connected sets the slow way: take each worker out, and see what falls apart."""

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def jobs(workers=90, firms=14, years=4, move=0.2, seed=0):
    """A panel with gaps and few movers. Small firms have noisier pay."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(workers * years), years)
    share = 1 / np.arange(2, firms + 2)
    spell = np.cumsum((year == 0) | (rng.random(len(year)) < move)) - 1
    firm = rng.choice(firms, spell[-1] + 1, p=share / share.sum())[spell]
    premium = rng.normal(0, 0.3, firms)[firm]
    ability = rng.normal(0.5 * premium[year == 0], 0.4)[worker]
    noise_sd = 0.1 + 0.3 * firm / firms
    x = rng.normal(premium)
    frame = pl.DataFrame(
        {
            "y": rng.normal(3 + 0.2 * x + 0.05 * year + ability + premium, noise_sd),
            "x": x,
            "worker": worker,
            "firm": firm,
            "year": year,
            "w": rng.uniform(0.2, 3, len(year)),
            "copies": rng.integers(1, 4, len(year)),
            "ability": ability,
            "premium": premium,
            "noise_sd": noise_sd,
        }
    )
    return frame[rng.permutation(len(frame))[: len(frame) * 4 // 5]]


def codes(column):
    return np.unique(column.to_numpy(), return_inverse=True)[1]


def components(worker, firm):
    """The component of each worker and of each firm, one without rows included."""
    first = worker.max() + 1
    order = first + firm.max() + 1
    edges = coo_array((np.ones(len(worker)), (worker, first + firm)), shape=(order, order))
    return np.split(connected_components(edges, directed=False)[1], [first])


def largest_set(frame, by_firms=False):
    worker, firm = codes(frame["worker"]), codes(frame["firm"])
    of_firms = components(worker, firm)[1]
    firms, rows = np.bincount(of_firms), np.bincount(of_firms[firm])
    # Of equals, the one with the first firm.
    best = max(of_firms, key=lambda part: (firms[part] * by_firms, rows[part]))
    return frame.filter(of_firms[firm] == best)


def holds_together(worker, firm, one):
    others = np.where(worker == one, worker.max() + 1 + np.arange(len(worker)), worker)
    return len(set(components(others, firm)[1])) > 1


def leave_out_set(frame):
    while True:
        frame = largest_set(frame, by_firms=True)
        worker, firm = codes(frame["worker"]), codes(frame["firm"])
        movers = [one for one in set(worker) if len(set(firm[worker == one])) > 1]
        needed = [one for one in movers if holds_together(worker, firm, one)]
        if not needed:
            return frame.filter(pl.len().over("worker") > 1)
        frame = frame.filter(~np.isin(worker, needed))
