"""Tables and plots say which sample a fit has, and where its bins end."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np

import fextx

matplotlib.use("Agg")
RNG = np.random.default_rng(3)
ROWS = {
    "y": RNG.normal(size=300),
    "since": RNG.choice([-1000, *range(-5, 6)], 300),
    "sex": RNG.choice(["F", "M"], 300),
}


def test_samples_head_the_columns_and_name_the_series():
    model = "y ~ i(since, ref=[-1000, -1], bin={-3: -9:-3, 2: [3, 4, 5]})"
    fits = fextx.feols(model, ROWS, fsplit="sex", subset="y > -3")
    names = ["Full sample", "sex = F", "sex = M"]
    assert all(name in fextx.etable(fits) for name in [*names, "those with y > -3"])
    ax = fextx.iplot(fits)
    assert [text.get_text() for text in ax.get_legend().get_texts()][:3] == names
    ticks = [tick.get_text().replace("\N{MINUS SIGN}", "-") for tick in ax.get_xticklabels()]
    assert ticks == ["≤-3", "-2", "-1", "0", "1", "≥2"]
    plt.close("all")
