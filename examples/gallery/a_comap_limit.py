"""
A null test, band powers and a limit
====================================

From a map in COMAP's layout to the numbers that a paper would print.
"""

import tempfile

import emcee
import h5py
import matplotlib.pyplot as plt
import numpy as np

import xlim
from xlim import mock


def model(k: np.ndarray) -> np.ndarray:
    """Return the power of CO, in K^2 Mpc^3."""
    return 3e-9 * (k / 0.1) ** -1.2


# %%
# Make a file
# -----------
# Six feeds see a round field, at low and at high elevation. The noise rises towards its edge.

grid = mock.empty_cube(
    (64, 48, 48), band=("29 GHz", "31 GHz"), pixel_size="2 arcmin", line="CO(1-0)"
).lim.assign(units="K")
radius = np.hypot(grid.ra - grid.ra.mean(), grid.dec - grid.dec.mean())
sigma = 2.5e-5 * (1 + 3 * radius**2).where(radius < 0.8).drop_attrs(deep=False)
sky = mock.gaussian_field(grid, model, seed=1).lim.convolve_beam("4.5 arcmin", periodic=True)
maps = sky.expand_dims(elev=2, feed=6).lim.add_noise(sigma, seed=2)
sigmas = sigma.broadcast_like(maps).transpose(*maps.dims).fillna(np.inf)

folder = tempfile.TemporaryDirectory()
with h5py.File(f"{folder.name}/comap.h5", "w") as file:
    file["freq_centers"] = grid.frequency.values.reshape(4, 16)  # sidebands
    file["dec_centers"], file["ra_centers"] = grid.dec.values, grid.ra.values
    file["map_coadd"] = maps.mean(["elev", "feed"]).fillna(0).values.reshape(4, 16, 48, 48)
    file["sigma_wn_coadd"] = sigmas[0, 0].values.reshape(4, 16, 48, 48) / 12**0.5
    for half in 0, 1:
        for name, cube in ("map", maps.fillna(0)), ("sigma_wn", sigmas):
            file[f"multisplits/elev/{name}_elev{half}"] = cube[half].values.reshape(
                6, 4, 16, 48, 48
            )

# %%
# Open it
# -------
# The file does not record its beam, so say what that is.

survey = xlim.open_dataset(f"{folder.name}/comap.h5")
splits, noise = survey.intensity_elev.lim.assign(beam="4.5 arcmin"), survey.noise_elev
survey.intensity.lim.to_units("uK").lim.plot()

# %%
# A null test
# -----------
# The difference of the two elevations holds no sky. Crossing different feeds leaves out the noise
# bias, so its spectrum should be zero.

bins = np.geomspace(0.04, 0.64, 9)
empty = splits.lim.difference("elev", noise=noise)
null = empty.intensity.lim.split_spectrum(
    "feed", weights=empty.noise**-2, bins=bins, errors="window"
)
test = xlim.chi_squared(null)
print(f"chi-squared {test.chi_squared:.1f} for {test.dof:.0f} bins: p = {test.p_value:.2f}")

# %%
# An amplitude and its limit
# --------------------------
# An estimator puts the model through the same mask, weights and beam as the data. This mock was
# drawn on the grid, so it wraps round and has no pixel window. Real maps take the defaults.

total = splits.lim.coadd("elev", noise=noise)
estimator = total.intensity.lim.estimator(
    splits="feed", weights=total.noise**-2, bins=bins, periodic=True, pixel_window=False
)
fit = estimator.fit(model)
print(f"amplitude {fit.amplitude:.2f} +- {fit.error:.2f}, below {fit.upper_limit:.2f} at 95%")

# %%
# Band powers
# -----------
# They have the mask, the weights and the beam undone, so a reader can compare them with any model.
# Publish their covariance too.

bands = estimator.band_powers()
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
bands.lim.plot(model=model, ax=left)
bands.bin_covariance.lim.plot(ax=right)
bands.lim.to_netcdf(f"{folder.name}/bands.nc")

# %%
# The window matrix
# -----------------
# Or publish the spectrum as it was measured, with the matrix that takes any model to its bins.

estimator.window_matrix().lim.plot()

# %%
# More parameters
# ---------------
# The likelihood is a plain function of a model, for any sampler. Here emcee fits a tilt too.

likelihood = estimator.likelihood()


def log_likelihood(parameters: np.ndarray) -> float:
    amplitude, tilt = parameters
    return likelihood(lambda k: amplitude * model(k) * (k / 0.1) ** tilt)


sampler = emcee.EnsembleSampler(16, 2, log_likelihood)
sampler.random_state = np.random.RandomState(0).get_state()
sampler.run_mcmc(np.random.default_rng(0).normal([1, 0], 0.01, (16, 2)), 1000)
chain = sampler.get_chain(discard=200, flat=True)
for name, values in zip(["amplitude", "tilt"], chain.T, strict=True):
    print(f"{name} {values.mean():.2f} +- {values.std():.2f}")

survey.close()
folder.cleanup()

# sphinx_gallery_thumbnail_number = 2
