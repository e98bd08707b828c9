"""
[CII] under its interlopers
===========================

The first study of Chung (2023), on one small field: [CII] at z = 6, recovered with Lyman-alpha
emitters from under CO and [CI] that have ten times its power. :doc:`../paper` has the full study.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import xlim

# A measured covariance is noisy, so the gain of a few bins is clipped. That is harmless.
warnings.filterwarnings("ignore", "The gain of", xlim.XlimWarning)

survey = xlim.mock.cii_survey(seed=1, n_pixels=160, redshift_space=True)
power = survey.signal.lim.power_spectrum()  # all that the filters know of the truth
sources = survey.lim.fit_sources("observed", signal_power=power)
maps = {
    "Wiener": survey.observed.lim.wiener(signal_power=power),
    "LCB": survey.lim.lcb("observed", signal_power=power),
    "Sources": sources.reconstruction,
}
print(
    f"the fluxes scatter by {sources.flux_scatter:.2f} dex, at {sources.scatter_significance:.0f} "
    "sigma"
)

# %%
# Correlation with the truth
# --------------------------
# LCB gives every emitter the same brightness. ``fit_sources`` measures each one's.

ax = plt.figure(layout="compressed").add_subplot()
for name, each in maps.items():
    each.lim.correlation(survey.signal, bins=np.geomspace(0.05, 1.6, 9)).lim.plot(ax=ax, label=name)

# %%
# A slice
# -------

figure, axes = plt.subplots(2, 2, figsize=(10, 6), layout="compressed")
for (name, cube), ax in zip(({"True": survey.signal} | maps).items(), axes.flat, strict=True):
    smooth = cube.lim.smooth("8 Mpc").rename("I")
    smooth.lim.plot(at={"dec": None}, ax=ax, vmin=-3e3, vmax=3e3).set_title(name)

# sphinx_gallery_thumbnail_number = 2
