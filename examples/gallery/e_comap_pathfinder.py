"""
CO with galaxies
================

The second study of Chung (2023), on one survey of three COMAP Pathfinder fields. The line's power
comes from the data themselves, by crossing splits. :doc:`../paper` has the full study.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import xlim
from xlim import mock

# A measured covariance is noisy, so the gain of a few bins is clipped. That is harmless.
warnings.filterwarnings("ignore", "The gain of", xlim.XlimWarning)

survey = mock.comap_pathfinder(seed=1, redshift_space=True)
sky, noise = survey.signal + survey.interlopers, survey.observed.attrs["noise"]
splits = mock.split_maps(sky, noise, {"feed": 19, "half": 2}, seed=1)
survey["observed"] = splits.mean(["feed", "half"])

# %%
# The line's power
# ----------------

pooled = {"average_over": "field"}
power = splits.lim.split_spectrum(["feed", "half"], **pooled)
true = survey.signal.lim.power_spectrum(**pooled)
shown = {"k": slice(0.04, 0.6)}
power.sel(shown).lim.plot(model=true.sel(shown), label="feed-feed", color="black")

# %%
# Reconstructions
# ---------------
# Binned filters follow that spectrum's noise. The smooth fit does not, and it knows how COMAP's
# high-pass filter depends on direction.

options = {"signal_power": power, **pooled}
sources = survey.lim.fit_sources("observed", transfer=mock.comap_transfer(), **options)
options["k_range"] = 0.04, 0.7
maps = {
    "Wiener": survey.observed.lim.wiener(**options),
    "LCB": survey.lim.lcb("observed", **options),
    "Sources": sources.reconstruction,
}
ax = plt.figure(layout="compressed").add_subplot()
for name, each in maps.items():
    r = each.lim.correlation(survey.signal, bins=np.geomspace(0.04, 0.64, 9), **pooled)
    r.lim.plot(ax=ax, label=name)

# sphinx_gallery_thumbnail_number = 2
