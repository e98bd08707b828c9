"""The default error bars of uneven maps, against the scatter of many of them."""

import numpy as np
import pytest

import xlim
from tests.support import box, noise, quiet, wavevectors

SHAPE, COUNT = (24, 24, 24), 200
NARROW, WIDE = np.linspace(0.5, 0.7, 9), [0.2, 2.0]
COLUMNS = {"k_perp": [0.1, 1.4], "k_par": np.linspace(0.2, 1.4, 10)}
RADIUS = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, 24)] * 2))
CALLS = {
    "auto": lambda maps, **options: maps[:, 0].lim.power_spectrum(**options),
    "cross": lambda maps, **options: maps[:, 0].lim.cross_spectrum(maps[:, 1], **options),
    "split": lambda maps, **options: maps.lim.split_spectrum("split", **options),
}
ROUGH = box(np.exp(noise(SHAPE, 1) / 2))


def scatter_over_error(call, values, **options):
    spectra = CALLS[call](box(values), **options)
    return float((spectra.power.var("field") / (spectra.error**2).mean("field")).mean() ** 0.5)


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    ("weights", "bins"),
    [
        (ROUGH, NARROW),
        (ROUGH, WIDE),
        (ROUGH[:, 0, 0].drop_vars(["y", "x"]), NARROW),
        (ROUGH[0].drop_vars("z"), NARROW),
        (ROUGH[0].drop_vars("z"), COLUMNS),
    ],
    ids=["voxels", "wide bin", "channels", "pixels", "wide in k_perp"],
)
def test_weights_that_vary_at_random(call, weights, bins):
    ratio = scatter_over_error(call, noise((COUNT, 2, *SHAPE), 2), weights=weights, bins=bins)
    assert ratio == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("call", CALLS)
def test_noise_that_varies_at_random_and_is_weighted_down(call):
    values = noise((COUNT, 2, *SHAPE), 3) * ROUGH.values
    assert scatter_over_error(call, values, weights=ROUGH**-2, bins=NARROW) == pytest.approx(
        1, 0.13
    )


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("sigma", [1 + 3 * RADIUS**2, np.geomspace(1, 8, 24)[:, None, None]])
def test_uneven_noise_with_no_weights(call, sigma):
    values, bins = noise((COUNT, 2, *SHAPE), 4) * sigma, [0.3, 0.6, 0.9, 1.2]
    assert scatter_over_error(call, values, bins=bins) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("call", CALLS)
def test_channels_with_their_own_zero_levels(call):
    values = noise((COUNT, 2, *SHAPE), 5) + noise((COUNT, 2, 24, 1, 1), 6)
    assert scatter_over_error(call, values, bins=[0.3, 0.8, 1.3]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("slope", "form"),
    [(0, np.positive), (-1, np.positive), (-1, np.exp), (-1, lambda v: 1.0 * (v > 2.5))],
)
def test_an_even_map_keeps_the_error_of_its_mode_count(slope, form):
    k = np.linalg.norm(wavevectors(SHAPE, (2, 3, 4)), axis=0)
    modes = np.fft.fftn(noise((60, *SHAPE), 7), axes=(1, 2, 3)) * np.maximum(k, 0.05) ** (slope / 2)
    fields = np.fft.ifftn(modes, axes=(1, 2, 3)).real
    spectra = box(form(fields / fields.std())).lim.power_spectrum()
    is_counted = np.isclose(spectra.error, spectra.power / spectra.n_modes**0.5).all(axis=1)
    assert is_counted.mean() > 0.95  # one mode of a wide first bin may hold much of its power


@pytest.mark.parametrize("errors", ["modes", "window"])
@pytest.mark.parametrize("weights", [ROUGH, box((1 + 3 * RADIUS**2) * np.ones(SHAPE)), None])
@quiet  # of the peaks
def test_errors_do_not_depend_on_the_direction_of_an_axis(weights, errors):
    values = noise((2, *SHAPE), 8) ** 3 * np.geomspace(1, 3, 24) + noise((2, 24, 1, 1), 9)
    values[:, 3:7, :5] = np.nan

    def found(flip):
        a, b = (box(each[:23, :, :21]).isel(flip) for each in values)
        w = None if weights is None else weights[:23, :, :21]
        return a.lim.cross_spectrum(b, weights=w, bins=NARROW, errors=errors).error

    for dim in "zyx":
        np.testing.assert_allclose(found({dim: slice(None, None, -1)}), found({}), rtol=1e-6)


def test_errors_do_not_jump_as_a_map_grows_uneven():
    values, offsets = noise((2, *SHAPE), 10), noise((2, 24, 1, 1), 11)
    steps = np.linspace(0, 1, 150)[:, None, None, None, None]
    for maps in values * (1 + 2 * steps * RADIUS**2), values + 0.4 * steps * offsets:
        errors = np.log(CALLS["cross"](box(maps), bins=[0.3, 0.8, 1.3]).error)
        assert np.ptp(errors.values, axis=0).max() > 0.7 > 10 * abs(errors.diff("field")).max()


def test_cubes_that_flag_different_channels_are_reported():
    first, second = (box(SHAPE, seed=n).where(lambda c, n=n: c.z % 12 != 2 * n) for n in (1, 2))
    with pytest.warns(xlim.XlimWarning, match="flag different channels.*band_powers"):
        first.lim.cross_spectrum(second)
    first.lim.cross_spectrum(box(SHAPE))
    first.lim.correlation(second)
