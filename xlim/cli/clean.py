"""``xlim clean``."""

from __future__ import annotations

import argparse
import functools
import os
from typing import Any

import xarray as xr

from xlim.cli import arguments, inputs, outputs
from xlim.compute.chunking import task_bytes
from xlim.cube.axes import find_axes
from xlim.cube.dataset import ANCILLARY, DEFAULT_CUBE
from xlim.foregrounds.removal import foreground_modes, remove_foregrounds
from xlim.inference.injection import measure_transfer
from xlim.io.opening import open_cube, open_dataset
from xlim.plotting.plot import plot

SUMMARY = "remove foregrounds, and measure how much signal that takes"
EXAMPLE = (
    "xlim clean map.fits --line HI --modes 10 --model power.csv --seed 1 -o clean.nc\n"
    "  xlim spectrum clean.nc --cross galaxies.csv --transfer clean_transfer.nc --model power.csv\n"
    "  xlim reconstruct clean.nc galaxies.csv --method posterior --foregrounds clean_modes.nc -o "
    "hi.nc"
)
_COPIES = 12  # of a cube, that a mock holds


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cube", help=arguments.CUBE_HELP)
    parser.add_argument(
        "-o",
        "--output",
        required=True,
        metavar="FILE",
        help="the map: .nc, .zarr or .fits; its _modes.nc, _transfer.nc and .png go beside it",
    )
    parser.add_argument(
        "--modes", required=True, metavar="N", help="how many, or a file of saved ones"
    )
    parser.add_argument(
        "--method", choices=["pca", "polynomial"], default="pca", help="default: pca"
    )
    inputs.add_weights(parser)
    arguments.add_overwrite(parser)
    group = parser.add_argument_group("the transfer")
    group.add_argument("--model", metavar="POWER", help=f"of the signal: {inputs.POWER_HELP}")
    group.add_argument("--splits", nargs="+", metavar="DIM", help="dimensions that see one sky")
    group.add_argument("--mocks", type=int, metavar="N", help="default: 20")
    group.add_argument(
        "--bins", type=arguments.bins_in, help="on a curved sky, those that the spectrum will have"
    )
    arguments.add_sky(group)
    group.add_argument("--seed", type=int, help="for the mocks")
    arguments.add_metadata(parser)


def run(args: argparse.Namespace) -> None:
    stem, count = (
        os.path.splitext(args.output.rstrip("/"))[0],
        int(args.modes) if args.modes.lstrip("-").isdigit() else None,
    )
    modes_path = None if count is None else f"{stem}_modes.nc"
    transfer_path = f"{stem}_transfer.nc" if args.model else None
    is_fits = outputs.is_fits(args.output)
    arguments.check_outputs([args.output, modes_path, transfer_path, f"{stem}.png"], args)
    for name in "splits", "mocks", "bins", "sky", "seed":
        if getattr(args, name) is not None and not args.model:
            raise ValueError(f"--{name} is for the transfer, which needs --model.")
    cube = arguments.open_main(args.cube, args)
    noise = inputs.noise_of(cube, args) if args.noise else None
    weights, model = inputs.weights_of(noise, args), inputs.open_power(args.model, cube)
    if modes_path and count is not None:
        modes = foreground_modes(cube, count, weights=weights, method=args.method).compute()
        outputs.save(modes, modes_path)
    else:
        modes = open_dataset(args.modes)
    clean = remove_foregrounds(cube, modes, weights=weights)
    outputs.save(clean if is_fits or noise is None else _with_noise(clean, noise), args.output)
    panels = [modes, modes["modes"], open_cube(args.output, chunks="auto").rename("cleaned")]
    if transfer_path:
        # A PCA must adapt to each mock, as it did to the sky.
        given = count if count is not None and args.method == "pca" else modes
        if _COPIES * cube.nbytes < task_bytes():  # so that the mocks can run side by side
            cube, weights = cube.compute(), None if weights is None else weights.compute()
        transfer = measure_transfer(
            cube,
            functools.partial(remove_foregrounds, modes=given, weights=weights),
            model=model,
            bins=args.bins,
            sky=args.sky or "flat",
            weights=weights,
            splits=args.splits,
            n_mocks=20 if args.mocks is None else args.mocks,
            seed=args.seed,
        )
        outputs.save(transfer, transfer_path)
        panels.append(transfer)
    _draw(panels, [dim for dim in cube.dims if dim not in find_axes(cube).dims], f"{stem}.png")


def _with_noise(clean: xr.DataArray, noise: xr.DataArray) -> xr.Dataset:
    """Keep the noise beside the map, for the commands that follow."""
    sigma = noise.variable.set_dims(dict(clean.sizes))
    sigma.attrs = clean.attrs | {"long_name": "standard deviation of the noise"}
    cubes = {"intensity": clean.assign_attrs({ANCILLARY: "noise"}), "noise": sigma}
    return xr.Dataset(cubes, attrs={DEFAULT_CUBE: "intensity"})


def _draw(panels: list[Any], extra: list[Any], path: str) -> None:
    figure, axes = outputs.new_figure(1, len(panels), (4.6 * len(panels), 4))
    for panel, ax in zip(panels, axes, strict=True):
        plot(panel.isel(dict.fromkeys(extra, 0), missing_dims="ignore"), ax=ax)
    outputs.save_figure(figure, path)
