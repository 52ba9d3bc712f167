"""With known effects and heteroskedastic noise, the analysis of levels does what it promises."""

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import close, quiet

pytestmark = quiet

TEACHERS, PUPILS, ROWS, SPREAD = 30, 150, 1_500, 0.25
REPLICATIONS = 200


def classes(seed, spread=SPREAD):
    """Pupils meet a few neighbouring teachers, so the teachers' errors are correlated."""
    rng = np.random.default_rng(seed)
    pupil = np.arange(ROWS) % PUPILS
    teacher = (pupil % TEACHERS + rng.choice(3, ROWS, p=[0.7, 0.2, 0.1])) % TEACHERS
    truth = spread * rng.normal(size=TEACHERS)
    x = rng.normal(size=ROWS)
    noise = rng.normal(size=ROWS) * (0.4 + 0.5 * np.abs(x))
    y = truth[teacher] + rng.normal(size=PUPILS)[pupil] + x + noise
    frame = {"y": y, "x": x, "pupil": pupil, "teacher": teacher}
    return fextx.feols("y ~ x | pupil + teacher", frame, "HC2"), truth - truth.mean()


def test_shrinkage_lowers_the_squared_error_and_the_variance_is_unbiased():
    errors, variances = [], []
    for seed in range(REPLICATIONS):
        fit, truth = classes(seed)
        joint, single = fit.shrink("teacher"), fit.shrink("teacher", joint=False)
        guesses = joint.levels["estimate"], single.levels["shrunk"], joint.levels["shrunk"]
        errors.append([np.mean((guess.to_numpy() - truth) ** 2) for guess in guesses])
        variances.append([joint.raw_variance, joint.variance] - truth.var(ddof=1))
    raw, level_by_level, jointly = np.mean(errors, axis=0)
    assert jointly < 0.9 * level_by_level
    assert level_by_level < 0.8 * raw
    bias = np.mean(variances, axis=0) / np.std(variances, axis=0) * np.sqrt(REPLICATIONS)
    assert abs(bias[1]) < 3 < 10 < bias[0]


def test_intervals_cover():
    centred, posterior = [], []
    for seed in range(REPLICATIONS):
        fit, truth = classes(seed, spread=0.6)
        table = fit.fixef("teacher", se=True, center="mean")
        centred.append(
            (table["conf_low"].to_numpy() < truth) & (truth < table["conf_high"].to_numpy())
        )
        table = fit.shrink("teacher").levels
        distance = np.abs(table["shrunk"].to_numpy() - truth)
        posterior.append(distance < 1.96 * table["shrunk_sd"].to_numpy())
    assert np.mean(centred) == pytest.approx(0.95, abs=0.015)
    assert np.mean(posterior) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("spread", "least", "most"), [(1e-6, 0.72, 0.88), (1.0, 0.8, 1.0)])
def test_rank_sets_cover_all_the_true_ranks_at_once(spread, least, most):
    """Nearly equal effects are the hardest case: any order that is declared may be wrong."""
    covered, widths = [], []
    for seed in range(REPLICATIONS // 2):
        fit, truth = classes(seed, spread)
        table = fit.ranks("teacher", alpha=0.2, seed=seed)
        low, high = table["rank_low"].to_numpy(), table["rank_high"].to_numpy()
        ranks = 1 + np.argsort(np.argsort(-truth))
        widths.append(np.mean(high - low))
        is_silent = widths[-1] == TEACHERS - 1
        covered.append(is_silent if spread < 1e-3 else ((low <= ranks) & (ranks <= high)).all())
    assert least <= np.mean(covered) <= most
    assert spread < 1e-3 or np.mean(widths) < 0.7 * TEACHERS


@pytest.fixture(scope="module")
def register():
    return fextx.simulate.register(30_000)


def fit_register(register, vcov="iid", **options):
    return fextx.feols("y ~ x1 | worker + firm + year", register, vcov, **options)


def share_missed(simulated, exact, tolerance):
    return float(((simulated / exact - 1).abs().fill_nan(0) > tolerance).mean())


@pytest.mark.parametrize("vcov", ["iid", "HC1"])
def test_simulated_centred_errors_keep_their_tolerance(register, vcov, large_paths):
    fit = fit_register(register, vcov)
    simulated = fit.fixef(se=True, center="mean", tolerance=0.05)
    both = simulated.with_columns(exact=fit.fixef(se=True, center="mean")["std_error"])
    assert (both["simulation_error"] > 0).mean() > 0.5
    for effect in both.filter(pl.col("note").is_null()).partition_by("effect"):
        assert share_missed(effect["std_error"], effect["exact"], 0.05) <= 0.01


@pytest.mark.parametrize("effect", ["worker", "firm"])
def test_simulated_shrinkage_keeps_its_tolerance(register, effect, large_paths):
    simulated = [
        fit_register(register, threads=threads).shrink(effect, tolerance=0.03, seed=5)
        for threads in (1, 3)
    ]
    assert simulated[0].levels.equals(simulated[1].levels)
    simulated, exact = simulated[0], fit_register(register).shrink(effect)
    close(simulated.variance, exact.variance, tolerance=0.01)
    close(
        simulated.levels["shrunk"],
        exact.levels["shrunk"],
        scale=exact.variance**0.5,
        tolerance=0.02,
    )
    for column in ("std_error", "shrunk_sd"):
        assert share_missed(simulated.levels[column], exact.levels[column], 0.03) <= 0.01
        assert share_missed(simulated.levels[column], exact.levels[column], 1e-4) > 0.1
