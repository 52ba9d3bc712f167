"""Prints the components of LeaveOutTwoWay's test file, from a dense inverse over its firms.

    cd tests && python -m accuracy.stored_components FOLDER/workers-and-firms.csv.gz

Each worker has two rows there, so a mover's rows are his matches, and rows and matches agree.
"""

import sys

import numpy as np
import polars as pl
from scipy.sparse import csr_array, diags_array, hstack

from .connected_sets import codes, leave_out_set


def read_workers_and_firms(path):
    frame = pl.read_csv(path, has_header=False)
    return frame.select(
        pl.nth(at).alias(to) for at, to in enumerate(["worker", "firm", "year", "y"])
    )


def indicators(column):
    return csr_array((np.ones(len(column)), (np.arange(len(column)), codes(column))))


def components(frame, further):
    workers, firms = indicators(frame["worker"]), indicators(frame["firm"])
    rows, y = len(frame), frame["y"].to_numpy()
    means = diags_array(1 / workers.sum(0)) @ workers.T

    def within(columns):
        return columns - workers @ (means @ columns)

    known = [indicators(frame[name])[:, 1:] for name in further]
    design = within(hstack([firms[:, 1:], *known]).tocsr())
    fitted = np.linalg.solve((design.T @ design).toarray(), design.T @ y)
    residual = within(y) - design @ fitted
    psi = firms[:, 1:] @ fitted[: firms.shape[1] - 1]
    net = y - sum(each @ fitted[firms.shape[1] - 1 :] for each in known)
    alpha = net - psi - residual

    # Row i moves the firms' effects by Z fᵢ, and the workers' the other way.
    f, shares = within(firms), workers @ (means @ firms)
    z = np.linalg.pinv((f.T @ f).toarray(), hermitian=True, rcond=1e-12)
    z -= firms.sum(0) @ z / rows

    def forms(left, middle):
        return np.concatenate(
            [
                left[at : at + 4096].multiply(f[at : at + 4096] @ middle.T).sum(1)
                for at in range(0, rows, 4096)
            ]
        )

    h, c = forms(f, z), forms(shares, z)
    of_psi = forms(f, z.T @ ((firms.T @ firms) @ z))
    of_shares = forms(f, z.T @ ((shares.T @ shares) @ z))
    own = workers @ (1 / workers.sum(0))
    b = np.array([own - 1 / rows - 2 * c + of_shares, of_psi, c - of_shares]) / (rows - 1)
    plug_in = np.cov(alpha, psi)[[0, 1, 0], [0, 1, 1]]
    sigma2 = residual @ residual / (rows - workers.shape[1] - firms.shape[1] + 1)
    return {
        "plug_in": plug_in.tolist(),
        "homoskedastic": (plug_in - sigma2 * b.sum(1)).tolist(),
        "leave_out": (plug_in - b @ ((net - net.mean()) * residual / (1 - own - h))).tolist(),
    }


if __name__ == "__main__":
    kept = leave_out_set(read_workers_and_firms(sys.argv[1]))
    for further in ([], ["year"]):
        print(len(kept), "rows, with", further, components(kept, further))
