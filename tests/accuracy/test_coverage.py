"""Where its assumptions hold, a 95% interval covers the truth about 95% of the time."""

import numpy as np
import polars as pl
import pytest

import fextx

from .checks import quiet

pytestmark = quiet

DRAWS, ROWS, CLUSTERS, PERIODS = 400, 1_200, 60, 600
SLOPE = 0.7
# Four standard deviations of the share of DRAWS intervals that cover.
MARGIN = 4 * np.sqrt(0.95 * 0.05 / DRAWS)


class World:
    """One design, on which the noise is drawn afresh."""

    def __init__(self, noise):
        self.rng = rng = np.random.default_rng(2017)
        self.noise = noise
        self.effect_a, effect_b = rng.normal(size=6), rng.normal(size=4)
        a, b = rng.integers(6, size=ROWS), rng.integers(4, size=ROWS)
        self.cluster, self.other = rng.integers(CLUSTERS, size=(2, ROWS))
        self.time, unit = np.divmod(np.arange(ROWS), ROWS // PERIODS)
        self.x = rng.normal(size=ROWS) + self.shared() + 0.5 * self.effect_a[a]
        self.mean = SLOPE * self.x + self.effect_a[a] + effect_b[b]
        ids = {"a": a, "b": b, "cluster": self.cluster, "other": self.other, "time": self.time}
        self.frame = pl.DataFrame({"x": self.x, "unit": unit, **ids})

    def shared(self):
        """What rows have in common: in the regressor too, or ignoring it would do no harm."""
        shocks = self.rng.normal(size=(2, PERIODS + 1))
        return {
            "clustered": shocks[0][self.cluster],
            "two-way": shocks[0][self.cluster] + shocks[1][self.other],
            "serial": shocks[0][self.time] + shocks[0][self.time + 1],
        }.get(self.noise, 0)

    def draw(self):
        spread = np.abs(self.x) if self.noise == "uneven" else 1
        return self.mean + spread * self.rng.normal(size=ROWS) + self.shared()

    def fits(self, **options):
        for _ in range(DRAWS):
            frame = self.frame.with_columns(y=self.draw())
            yield fextx.feols("y ~ x | a + b", frame, threads=1, **options)


def covers(table, truth, kind="conf"):
    return (table[f"{kind}_low"].to_numpy() <= truth) & (truth <= table[f"{kind}_high"].to_numpy())


def assert_nominal(covered):
    assert abs(np.mean(covered) - 0.95) < MARGIN


@pytest.mark.parametrize(
    ("noise", "vcov"),
    [("even", "iid"), ("uneven", "HC1"), ("uneven", "HC3"), ("clustered", {"CRV1": "cluster"})],
    ids=str,
)
def test_slopes_levels_and_predictions(noise, vcov):
    world, slopes, levels, means, outcomes = World(noise), [], [], [], []
    for fit in world.fits(vcov=vcov):
        slopes.append(covers(fit.tidy(), SLOPE))
        levels.append(covers(fit.fixef("a", se=True), world.effect_a - world.effect_a[0])[1:])
        predictions = fit.predict_interval(world.frame.head(20))
        means.append(covers(predictions, world.mean[:20]))
        outcomes.append(covers(predictions, world.draw()[:20], "pred"))
    for covered in (slopes, levels, means):
        assert_nominal(covered)
    if noise == "even":
        assert_nominal(outcomes)


@pytest.mark.parametrize(
    ("noise", "options"),
    [
        ("uneven", {"vcov": "HC2"}),
        ("clustered", {"vcov": {"CRV2": "cluster"}}),
        ("clustered", {"vcov": {"CRV3": "cluster"}}),
        ("two-way", {"vcov": {"CRV1": "cluster+other"}}),
        ("serial", {"vcov": "DK", "vcov_kwargs": {"time_id": "time", "lag": 6}}),
    ],
    ids=str,
)
def test_slopes_where_classical_intervals_fail(noise, options):
    fits = list(World(noise).fits(**options))
    assert_nominal([covers(fit.tidy(), SLOPE) for fit in fits])
    assert np.mean([covers(fit.with_vcov("iid").tidy(), SLOPE) for fit in fits]) < 0.95 - MARGIN


def test_an_instrumented_slope():
    world, covered = World("even"), []
    for _ in range(DRAWS):
        confounder = world.rng.normal(size=ROWS)
        y, d = world.draw() + (SLOPE + 1) * confounder, world.x + confounder
        fit = fextx.feols("y ~ 1 | a + b | d ~ x", world.frame.with_columns(y=y, d=d))
        covered.append(covers(fit.tidy(), SLOPE))
    assert_nominal(covered)
