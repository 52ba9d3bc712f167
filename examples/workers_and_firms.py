"""How much of the spread in pay is due to workers, to firms, and to who works where?

The register is simulated, so the estimates can be held against the truth.
Needs `pip install 'fextx[plots]'`. Writes workers_and_firms.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import polars as pl

import fextx

# Three years of a register: few workers move, so each firm's effect is noisy.
jobs = (
    fextx.simulate.register(600_000, true_effects=True)
    .filter(pl.col("year").is_between(4, 6))
    .with_columns(size=pl.col("worker").n_unique().over("firm"))
)
result = fextx.variance_components("y ~ x1 + x2 | worker + firm + year", jobs, se=True)
result.summary()

# Do larger firms pay more? The errors allow for the noise in the firms' effects.
premium = result.project("firm", "log(size)")
print(premium)

# The components are those of the rows that were kept, and so is the truth.
kept = jobs.filter(~np.isnan(result.fit.resid()))
moments = np.cov(kept["worker_effect"], kept["firm_effect"])
table = result.table.head(3).with_columns(truth=moments[[0, 1, 0], [0, 1, 1]])

bars = {"plug_in": "Plug-in", "homoskedastic": "Homoskedastic", "leave_out": "Leave-out"}
figure, panels = plt.subplots(1, 3, figsize=(9, 2.2), sharey=True, layout="constrained")
for axes, row in zip(panels, table.iter_rows(named=True), strict=True):
    axes.barh(list(bars.values()), [row[column] for column in bars], height=0.6, color="#9db8d2")
    axes.errorbar(row["leave_out"], "Leave-out", xerr=1.96 * row["std_error"], color="#1f4e79")
    axes.axvline(row["truth"], color="black", linestyle="--", linewidth=1, label="True value")
    axes.set_title(row["component"])
    axes.locator_params("x", nbins=4)
    axes.spines[["top", "right"]].set_visible(False)
panels[0].invert_yaxis()
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
plt.savefig("workers_and_firms.png", dpi=110)
