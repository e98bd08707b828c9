"""A real HI map of the nearby universe, recovered from under noise with real galaxies.

ALFALFA's fluxes become a cube. With noise added, it is crossed with 2MRS, stacked on it and
reconstructed from it. Both catalogues are public:

- ALFALFA's table of 31,502 sources (Haynes et al. 2018, ApJ 861, 49) is at
  https://egg.astro.cornell.edu/alfalfa/data/ and in the GitHub repository jwuphysics/HI-convnets.
- 2MRS with its groups (Huchra et al. 2012, ApJS 199, 26; Macri et al. 2019, ApJS 245, 6) is in the
  GitHub repository rlilow/CORAS.

Run it as ``python nearby_hi.py alfalfa_a100.csv 2mrs_group_members.dat``.
"""

import argparse
import warnings

import numpy as np
import xarray as xr
from astropy.table import Table

import xlim

EDGES = [0.05, 0.1, 0.2, 0.4, 0.8]
NOISE = 3  # times the map's own rms


def spring_field() -> xr.DataArray:
    """Return a grid within ALFALFA's northern Galactic cap, from cz = 3,000 to 12,000 km/s."""
    coords = {
        "frequency": ("frequency", np.linspace(1366, 1406, 48), {"units": "MHz"}),
        "dec": np.arange(1.5, 31, 1.0),
        "ra": np.arange(135.5, 230, 1.0),
    }
    empty = np.zeros([48, len(coords["dec"]), len(coords["ra"])])
    return xr.DataArray(empty, coords, tuple(coords)).lim.assign(line="HI", units="mK")


def survey(alfalfa: str, catalog: Table, seed: int = 1) -> xr.Dataset:
    """Return the HI map, the same under noise, and the galaxies."""
    grid = spring_field()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Of ")  # most of both catalogues lies elsewhere
        columns = {"ra": "RAdeg_HI", "dec": "DECdeg_HI"}
        options = {"flux_units": "Jy km/s", "velocity": "optical", "columns": columns}
        signal = grid.lim.grid_fluxes(alfalfa, flux="HIflux", width="W50", **options)
        galaxies = grid.lim.grid_catalog(catalog, mean="channel")
    # A survey that is limited in flux sees less gas further out, in the mean too.
    signal = signal.lim.subtract_mean(per_channel=True)
    observed = signal.lim.add_noise(NOISE * float(signal.std()), seed=seed)
    tracers = xlim.stack_tracers({"signal": signal, "observed": observed, "galaxies": galaxies})
    return tracers.assign_attrs(not_tracers="signal")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("alfalfa")
    parser.add_argument("two_mrs")
    args = parser.parse_args()
    catalog = xlim.read_catalog(args.two_mrs, columns={"glon": "long", "glat": "lat"})
    data = survey(args.alfalfa, catalog)
    cross = data.observed.lim.cross_spectrum(
        data.galaxies, bins=EDGES, sky="curved", errors="window"
    )
    print("cross power over its error:", (cross.power / cross.error).values.round(1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* objects fell outside")
        stack = data.observed.lim.stack_on(catalog, size=(9, 5), seed=1)
    print(f"stack of {stack.n_objects} galaxies: {float(stack.significance):.1f} sigma")
    noise = {"observed": NOISE * float(data.signal.std())}
    result = data.lim.posterior(
        "observed", noise=noise, sky="curved", padding="30 Mpc", tolerance=1e-3
    )
    for name, cube in ("before", data.observed), ("after", result.reconstruction):
        r = cube.lim.correlation(data.signal, bins=EDGES, sky="curved")
        print(
            f"r with the noiseless map, {name}:", r.values.round(2), "at k =", r.k.values.round(2)
        )


if __name__ == "__main__":
    main()
