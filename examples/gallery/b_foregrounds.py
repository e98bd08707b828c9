"""
A 21 cm map under foregrounds
=============================

Remove the foregrounds, correct the cross spectrum for the signal that went with them, and take the
lost modes back from the galaxies.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xlim
from xlim import mock


def matter_power(k: np.ndarray) -> np.ndarray:
    """Return a smooth stand-in for the matter's power, in Mpc^3."""
    return 3000 * (k / 0.1) ** -1.5


# %%
# The survey
# ----------
# The line is 0.1 mK times the matter's contrast. The map has a round footprint and a flagged
# channel.

grid = mock.empty_cube(
    (64, 40, 40), band=("950 MHz", "1000 MHz"), pixel_size="15 arcmin", line="HI"
)
matter = mock.gaussian_field(grid.astype(float), matter_power, seed=1)
line = (0.1 * matter).lim.assign(units="mK")
seen = (np.hypot(grid.ra - 180, grid.dec) < 5.5) & (grid.frequency != grid.frequency[20])
dirty = (line + mock.foregrounds(line, seed=2).values).lim.add_noise("0.1 mK", seed=3).where(seen)
galaxies = matter.lim.add_noise(1, seed=4)

# %%
# Choose the number of modes
# --------------------------
# Remove those that stand above the floor which signal and noise make, and stop at a gap.

modes = dirty.lim.foreground_modes(2)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
modes.lim.plot(ax=left)
modes.modes.lim.plot(ax=right)

# %%
# Measure the loss
# ----------------
# ``measure_transfer`` adds mock signals to the map, and sees what the pipeline leaves of them.


def clean(cube: xr.DataArray) -> xr.DataArray:
    return cube.lim.remove_foregrounds(2)


loss = dirty.lim.measure_transfer(clean, model=lambda k: 0.01 * matter_power(k), n_mocks=8, seed=5)
loss.lim.plot()

# %%
# The corrected cross spectrum
# ----------------------------

cleaned, options = clean(dirty), {"bins": np.geomspace(0.022, 0.24, 8), "periodic": True}
ax = plt.figure(layout="compressed").add_subplot()
raw = cleaned.lim.band_powers(other=galaxies, transfer=lambda k_perp, k_par: 1, **options)
raw.lim.plot(ax=ax, label="cleaned", color="C1")
bands = cleaned.lim.band_powers(other=galaxies, transfer=loss, **options)
bands.lim.plot(ax=ax, label="corrected", color="C0", model=lambda k: 0.1 * matter_power(k))

measured = cleaned.lim.cross_spectrum(galaxies, bins=options["bins"], errors="window")
template = cleaned.lim.expected_spectrum(matter_power, other=galaxies, transfer=loss, **options)
fit = xlim.fit_amplitude(measured, template)
print(f"brightness {fit.amplitude:.4f} +- {fit.error:.4f} mK, where 0.1 mK went in")

# %%
# Put the lost modes back
# -----------------------
# Cleaning takes each pixel's mean along the band, among others. The galaxies still have it.

tracers = xlim.stack_tracers({"hi": cleaned, "galaxies": galaxies})
restored = tracers.lim.posterior(
    "hi", noise={"hi": "0.1 mK", "galaxies": 1}, foregrounds={"hi": modes}, periodic=True
)
panels = {"True": line, "Cleaned": cleaned, "Restored": restored.reconstruction}
figure, axes = plt.subplots(1, 3, figsize=(12, 3.3), layout="compressed")
for (name, cube), ax in zip(panels.items(), axes, strict=True):
    mean = cube.coarsen(frequency=64).mean()
    mean.rename("T").lim.plot(ax=ax, vmin=-0.06, vmax=0.06).set_title(f"{name}: mean over the band")

# sphinx_gallery_thumbnail_number = 4
