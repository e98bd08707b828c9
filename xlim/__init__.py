"""Line-intensity mapping on xarray. Importing xlim registers the ``.lim`` accessors."""

from xlim import _moved, mock
from xlim import accessors as _accessors  # noqa: F401
from xlim._version import __version__
from xlim._warning import XlimWarning
from xlim.cube.beam import Beam, beam
from xlim.cube.cutting import cut
from xlim.cube.geometry import Geometry, geometry
from xlim.cube.lines import LINES
from xlim.cube.metadata import assign
from xlim.cube.tracers import stack_tracers
from xlim.cube.units import to_units
from xlim.foregrounds.removal import foreground_modes, remove_foregrounds
from xlim.inference.amplitude import chi_squared, fit_amplitude
from xlim.inference.bands import band_powers
from xlim.inference.estimator import SpectrumEstimator, estimator
from xlim.inference.expected import expected_spectrum
from xlim.inference.injection import measure_transfer
from xlim.inference.power import correlation, cross_spectrum, power_spectrum, split_spectrum
from xlim.inference.ratio import line_ratio
from xlim.inference.significance import signal_to_noise
from xlim.io.fits.writer import to_fits
from xlim.io.netcdf.writing import to_netcdf, to_zarr
from xlim.io.opening import open_cube, open_dataset
from xlim.io.tables.catalog import read_catalog
from xlim.io.tables.power_table import read_power
from xlim.models.power import PowerModel
from xlim.observe.coadding import coadd, difference
from xlim.observe.convolution import convolve_beam, match_beam
from xlim.observe.fluxes import grid_fluxes
from xlim.observe.gridding import grid_catalog
from xlim.observe.mean import subtract_mean
from xlim.observe.noise import add_noise
from xlim.observe.stacking import stack_on
from xlim.observe.transfer import apply_transfer, select_modes, smooth
from xlim.options import set_options
from xlim.plotting.plot import plot
from xlim.reconstruct.filters import lcb, subtract_correlated, wiener
from xlim.reconstruct.fitted.smooth_covariance import fit_covariance
from xlim.reconstruct.fitted.sources import fit_sources
from xlim.reconstruct.linear.design import design_filter
from xlim.reconstruct.linear.filtering import apply_filter, tracer_shares
from xlim.reconstruct.peaks import find_peaks, match_peaks
from xlim.reconstruct.posterior import posterior
from xlim.spectra.covariance import covariance
from xlim.spectra.model import model_covariance

_moved.keep_old_paths()

__all__ = [
    "LINES",
    "Beam",
    "Geometry",
    "PowerModel",
    "SpectrumEstimator",
    "XlimWarning",
    "__version__",
    "add_noise",
    "apply_filter",
    "apply_transfer",
    "assign",
    "band_powers",
    "beam",
    "chi_squared",
    "coadd",
    "convolve_beam",
    "correlation",
    "covariance",
    "cross_spectrum",
    "cut",
    "design_filter",
    "difference",
    "estimator",
    "expected_spectrum",
    "find_peaks",
    "fit_amplitude",
    "fit_covariance",
    "fit_sources",
    "foreground_modes",
    "geometry",
    "grid_catalog",
    "grid_fluxes",
    "lcb",
    "line_ratio",
    "match_beam",
    "match_peaks",
    "measure_transfer",
    "mock",
    "model_covariance",
    "open_cube",
    "open_dataset",
    "plot",
    "posterior",
    "power_spectrum",
    "read_catalog",
    "read_power",
    "remove_foregrounds",
    "select_modes",
    "set_options",
    "signal_to_noise",
    "smooth",
    "split_spectrum",
    "stack_on",
    "stack_tracers",
    "subtract_correlated",
    "subtract_mean",
    "to_fits",
    "to_netcdf",
    "to_units",
    "to_zarr",
    "tracer_shares",
    "wiener",
]
