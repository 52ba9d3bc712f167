"""The pay gap model of Balmat and Reiter (2017), on a simulated federal payroll.

Needs `pip install 'fextx[tables,plots]'`. Writes pay_gap.tex and pay_gap.png.
"""

import matplotlib.pyplot as plt

import fextx

# y is log pay. The true gap for women of race A is -0.05, and it narrows by 0.005 with each letter.
payroll = fextx.simulate.payroll(300_000)

fits = fextx.feols(
    "y ~ age + I(age**2) + educ + sex*race | year + csw0(bureau, occ)",
    payroll,
    vcov={"CRV1": "employee"},
    ref={"sex": "M", "race": "E", "year": 1988},
)
fits[-1].summary()

labels = {"y": "Log pay", "age": "Age", "I(age ** 2)": "Age squared", "educ": "Education"}
print(fextx.etable(fits, labels=labels))
fextx.etable(fits, labels=labels, caption="Pay by sex and race", file_name="pay_gap.tex")

fextx.coefplot(fits, keep="sex", model_names=["Year", "and bureau", "and occupation"])
plt.savefig("pay_gap.png", dpi=150)
