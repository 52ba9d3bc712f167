"""The staggered estimators on explicit indicators, straight from their definitions."""

import numpy as np


def indicators(values):
    return (values[:, None] == np.unique(values)).astype(float)


def by_cluster(scores, cluster):
    return indicators(cluster).T @ scores


def clustered(y, x, others, w, cluster, nested):
    """The slopes of `x` and their CRV1 scores. K leaves out all but one of the `nested` levels."""
    design = np.column_stack([x, others])
    bread = np.linalg.pinv(design.T @ (w[:, None] * design), rcond=1e-11, hermitian=True)
    beta = bread @ design.T @ (w * y)
    scores = by_cluster((w * (y - design @ beta))[:, None] * design @ bread, cluster)
    n, g, k = len(y), len(scores), np.linalg.matrix_rank(design) - nested + 1
    return beta[: x.shape[1]], scores[:, : x.shape[1]] * np.sqrt((n - 1) / (n - k) * g / (g - 1))


def two_stage(y, z, x, treated, w, cluster, cells=None):
    """Gardner's estimates and scores; with `cells`, those of Borusyak, Jaravel and Spiess."""
    w0 = w * ~treated
    inverse = np.linalg.pinv(z.T @ (w0[:, None] * z), rcond=1e-11, hermitian=True)
    adjusted = y - z @ inverse @ z.T @ (w0 * y)
    h = w[:, None] * x @ np.linalg.inv(x.T @ (w[:, None] * x))
    beta = h.T @ adjusted
    u = -w0[:, None] * z @ inverse @ z.T @ h
    centres = (x @ beta)[:, None]
    if cells is not None:
        members = indicators(cells)
        totals, weights = members.T @ (h**2 * adjusted[:, None]), members.T @ h**2
        centres = members @ (totals / np.where(weights > 0, weights, 1))
    return beta, by_cluster(h * (adjusted[:, None] - centres) + u * adjusted[:, None], cluster)


def groups(by, time, cohort, wanted):
    """The name of each aggregate, and the indicator of its rows among the `wanted` ones."""
    wanted = wanted & (time >= 0 if by in ("att", "cohort") else True)
    keys = {"att": [], "period": [time], "cohort": [cohort], "cells": [time, cohort]}[by]
    rows = np.column_stack([np.zeros(len(time)), *keys])
    form = {"att": "ATT", "period": "t::{:g}", "cohort": "g::{:g}", "cells": "t::{:g}:g::{:g}"}[by]
    found = np.unique(rows[wanted], axis=0)
    columns = [wanted & (rows == key).all(axis=1) for key in found]
    return [form.format(*key[1:]) for key in found], np.column_stack(columns).astype(float)
