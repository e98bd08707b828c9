"""Recover the mass in a simulation's halos from under an interloper three times as bright.

FILE is limpy_halos_L205_z7.00.npz, from github.com/Anirbancosmo/Limpy: halos at z = 7 in a box of
205 Mpc/h, as arrays m (Msun/h) and x, y, z (Mpc/h).
"""

import argparse

import numpy as np
import xarray as xr

import xlim

EDGES = [0.01, 0.05, 0.1, 0.2, 0.4, 1.2]  # 1/Mpc


def survey(path: str) -> xr.Dataset:
    halos = xlim.read_catalog(path)
    centres = (np.arange(64) + 0.5) * 205 / 64
    coords = {dim: (dim, centres, {"units": "Mpc/h"}) for dim in "zyx"}
    box = xr.DataArray(np.zeros((64, 64, 64)), coords).lim.assign(
        cosmology="Planck15"
    )  # h = 0.6774

    signal = box.lim.grid_catalog(halos, weights="m", periodic=True)
    galaxies = box.lim.grid_catalog(halos[halos["m"] > 1e11], periodic=True)
    observed = signal + 3 * np.roll(signal.values[::-1], (21, 37), (1, 2))
    tracers = xlim.stack_tracers({"signal": signal, "observed": observed, "galaxies": galaxies})
    return tracers.assign_attrs(not_tracers="signal")


def reconstruct(path: str) -> xr.Dataset:
    tracers = survey(path)
    signal, observed = tracers.signal, tracers.observed
    spectrum = signal.lim.power_spectrum(bins=EDGES)
    wiener = observed.lim.wiener(signal_power=spectrum, bins=EDGES)
    lcb = tracers.lim.lcb("observed", signal_power=spectrum, bins=EDGES)
    return spectrum.assign(
        wiener_r=wiener.lim.correlation(signal, bins=EDGES),
        lcb_r=lcb.lim.correlation(signal, bins=EDGES),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", metavar="FILE")
    rows = reconstruct(parser.parse_args().file).to_dataframe()
    print(
        rows[["k_lower", "k_upper", "power", "n_modes", "wiener_r", "lcb_r"]]
        .round(3)
        .to_string(index=False)
    )
