"""What a trade agreement is worth: a gravity model by Poisson, and by least squares on logarithms.

The flows are simulated with a true coefficient of 0.3. Least squares must drop the flows of zero,
and takes the noise of small flows for a part of their mean. Poisson does neither.
"""

import matplotlib.pyplot as plt
import numpy as np

import fextx

trade = fextx.simulate.gravity(50, 15)
trade = trade.with_columns(flow=np.random.default_rng(0).poisson(trade["y"].exp() / 10))

right_side = "agreement + tariff | exporter^year + importer^year + pair"
clustered = {"CRV1": "pair"}
poisson = fextx.fepois(f"flow ~ {right_side}", trade, clustered)
logarithms = fextx.feols(f"log(flow) ~ {right_side}", trade.filter(trade["flow"] > 0), clustered)

poisson.summary()
print(fextx.etable([logarithms, poisson]))

fextx.coefplot([logarithms, poisson])
plt.savefig("gravity.png", dpi=150)
