"""
One CO line with another
========================

The third study of Chung (2023), on one COMAP-ERA survey: CO(2-1) at z = 7, recovered from under
CO(1-0) at z = 3 with its own lower line. :doc:`../paper` has the full study.
"""

import matplotlib.pyplot as plt
import numpy as np

import xlim

survey = xlim.mock.comap_era(seed=1, redshift_space=True)

# %%
# The filter
# ----------
# Two splits of the Ku band give the signal's power from cross spectra alone, with no model.

covariance = survey.lim.covariance(average_over="field")
filter = xlim.design_filter(covariance, "observed", signal_power="cross", k_range=(0.03, 0.7))
recovered = survey.lim.apply_filter(filter)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
filter.sel(k=slice(0.03, 0.7)).lim.plot(ax=left)
wiener = survey.observed.lim.wiener(signal_power=survey.signal.lim.power_spectrum())
for name, each, colour in ("Wiener", wiener, "C3"), ("LCB", recovered, "black"):
    r = each.lim.correlation(survey.signal, bins=np.geomspace(0.04, 0.64, 9), average_over="field")
    r.lim.plot(ax=right, label=name, color=colour)

# %%
# The line ratio
# --------------
# On linear scales it is the ratio of two cross spectra, in which noise and interlopers cancel.

ratio = xlim.line_ratio(
    survey.observed.lim.cross_spectrum(survey.ku, average_over="field"),
    survey.ku_1.lim.cross_spectrum(survey.ku_2, average_over="field"),
    k_range=(0.01, 0.2),
)
print(f"CO(2-1) / CO(1-0) = {ratio:.2f}")
