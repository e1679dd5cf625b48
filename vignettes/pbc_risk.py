# %% [markdown]
# # Bilirubin and the risk of death
#
# Of the 312 patients in the Mayo Clinic trial in primary biliary cirrhosis, 140 died during
# follow-up. What does a patient's bilirubin so far say about the years ahead? And do the deaths,
# which take away the patients with the highest values, distort the mean curve?

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from pfda_py import datasets, pfda

pbc = datasets.load("pbcseq")
pbc = pbc.assign(year=pbc.day / 365.25, end=pbc.futime / 365.25, died=pbc.status == 2)

# %% [markdown]
# `Surv()` joins the time of death to the curves, so that the hazard follows each patient's current
# log bilirubin. A transplant counts here as the end of follow-up. We leave patient 15 out of the
# fit, to forecast as a newcomer.

# %%
patient, others = pbc.query("id == 15"), pbc.query("id != 15")
joint = pfda("log(bili) %&% Surv(end, died) ~ year %|% id + age", others, progress=False)
print(joint.hazard_ratios[["estimate", "lower", "upper"]].round(2))

# %% [markdown]
# One unit of log bilirubin multiplies the hazard by about 4.5, so a doubling of bilirubin
# multiplies it by about 2.8.
#
# ## One patient's risk as the visits accrue
#
# At each visit we ask for the chance of death within three years. `predict_risk` reads only the
# visits up to the landmark.

# %%
risks = pd.concat(joint.predict_risk(patient, horizon=3, landmark=year) for year in patient.year)
risks = risks.assign(bili=patient.bili.to_numpy()).set_axis(patient.year)
print(risks.round(2).rename(index="{:.1f}".format))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(risks.bili, "ko-")
left.set(title="Patient 15", xlabel="year", ylabel="bilirubin (mg/dl)")
right.plot(risks.estimate, "o-")
right.fill_between(risks.index, risks.lower, risks.upper, alpha=0.2)
right.set(title="Chance of death within three years", xlabel="year of the visit", ylim=(0, 1))
figure.savefig("pbc_risk_visits.png", dpi=110)

# %% [markdown]
# The risk stays low while bilirubin does, and then climbs with it. This patient died 9.8 years
# after entering the trial. `plot_risk` draws the whole forecast from one landmark.

# %%
joint.plot_risk(patient, 15, landmark=7, horizon=5).savefig("pbc_risk_chart.png", dpi=110)

# %% [markdown]
# ## How far do the deaths move the mean?
#
# We compare the joint model with a model of the curves alone that has the same errors, and with the
# plain average of the visits within half a year of each time. All three are geometric means.

# %%
alone = pfda("log(bili) ~ year %|% id + age", others, errors=joint.errors, progress=False)
fits = {"joint": joint, "curves alone": alone}
years = np.arange(11)
logs = {name: fit.mean_curve(years, covariates="mean").estimate for name, fit in fits.items()}
logs["plain average"] = np.log(others.bili).groupby(others.year.round()).mean()
means = np.exp(pd.DataFrame(logs)).loc[years].rename_axis("year")
print(means.loc[[0, 2, 5, 10]].round(2))
ax = means.plot(title="Mean bilirubin", ylabel="mg/dl", style=["-", "--", "ko"])
ax.figure.savefig("pbc_risk_means.png", dpi=110)

# %% [markdown]
# The plain average hardly rises, because it describes only those who are still coming. Both models
# describe the course that everyone would follow if nobody died. The curves alone already allow for
# deaths that the earlier visits foretell. The joint model adds what a death says about the time
# since the last visit, which raises the mean by 4% at five years and by 12% at ten. Few patients
# remain by then, so either figure for year 10 rests heavily on its model.

# %%
if plt.get_backend().lower() != "agg":
    plt.show()
