"""
A wide field: multipoles and a stack
====================================

Over 40 degrees, one flat box puts power at the wrong k, and has no single line of sight. Here the
sources are drawn in true comoving space, in clumps that are stretched along each line of sight.
"""

import matplotlib.pyplot as plt
import numpy as np
from astropy.coordinates import cartesian_to_spherical
from astropy.cosmology import Planck18

from xlim import mock

grid = mock.empty_cube(
    (64, 64, 64), band=("1050 MHz", "1250 MHz"), pixel_size="0.625 deg", line="HI"
).lim.assign(units="mK")

# %%
# The galaxies
# ------------

generator = np.random.default_rng(1)
centres = generator.uniform([-1500, -600, -600], [-400, 600, 600], (8000, 3)).repeat(10, axis=0)
distance, dec, ra = cartesian_to_spherical(*(centres + generator.normal(0, 8, centres.shape)).T)
distance = distance.value + generator.normal(0, 25, distance.size)
redshifts = np.linspace(0, 0.5, 500)
z = np.interp(distance, Planck18.comoving_distance(redshifts).value, redshifts)
inside = (abs(ra.deg - 180) < 19.9) & (abs(dec.deg) < 19.9) & (z > 0.14) & (z < 0.35)
galaxies = {"ra": ra.deg[inside], "dec": dec.deg[inside], "z": z[inside]}
galaxies["flux (Jy km/s)"] = 0.3 * (1000 / distance[inside]) ** 2

# %%
# Their map
# ---------
# ``grid_fluxes`` conserves each line's flux. The survey misses one corner.

line = grid.lim.grid_fluxes(galaxies, flux="flux (Jy km/s)", width="250 km/s")
line = line.lim.subtract_mean(per_channel=True)
observed = line.lim.add_noise("0.04 mK", seed=2).where((grid.ra < 190) | (grid.dec < 10))
observed.rename("T").lim.plot()

# %%
# Multipoles
# ----------
# The stretch makes the quadrupole negative. The noise adds only to the monopole.

options = {"sky": "curved", "multipoles": (0, 2), "bins": np.linspace(0.01, 0.12, 12)}
spectrum = observed.lim.power_spectrum(errors="window", **options)
spectrum.lim.plot()

# %%
# A stack
# -------
# The band shows the scatter when the whole catalogue is shifted across the sky.

some = {name: column[::40] for name, column in galaxies.items()}
stack = observed.lim.stack_on(some, size=(15, 7), seed=3)
print(f"{stack.n_objects} galaxies, at {stack.significance:.1f} sigma")
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="compressed")
stack.lim.plot(ax=left)
stack["stack"].lim.plot(ax=right)

# sphinx_gallery_thumbnail_number = 3
