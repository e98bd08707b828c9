import numpy as np
import pytest
import xarray as xr

import xlim
from tests.support import assert_close, box, noise, sky


def plain_peaks(values, spacing, count):
    values, width, rows = values - np.nanmean(values), max(spacing), []
    free = ~np.isnan(values)
    for _ in range(count):
        centre = np.unravel_index(np.where(free, values, -np.inf).argmax(), values.shape)
        distance = np.sqrt(
            sum(
                ((i - c) * s) ** 2
                for i, c, s in zip(np.indices(values.shape), centre, spacing, strict=True)
            )
        )
        radius = width / 2
        while np.nansum(values[distance < radius + width]) > np.nansum(values[distance < radius]):
            radius += width
        rows.append([*centre, radius, np.nansum(values[distance < radius]) * np.prod(spacing)])
        free &= distance >= radius
    return np.transpose(rows)


@pytest.mark.parametrize(("kind", "sign"), [("peak", 1), ("void", -1)])
def test_peaks_equal_a_plain_search(kind, sign):
    spacing = (2.1, 3.2, 4.3)
    cube = (box((24, 20, 18), spacing).lim.smooth("10 Mpc") + 7).where(noise((24, 20, 18), 1) < 2)
    found = cube.lim.find_peaks(25, kind=kind)
    expected = plain_peaks(sign * cube.values, spacing, 25)
    assert_close(
        [found.channel, found.row, found.column, found.radius, sign * found.flux], expected
    )
    assert_close(found.x.values, expected[2] * 4.3)


def test_a_peak_has_its_sky_position_and_redshift():
    cube = sky(np.zeros((16, 12, 14)))[::-1]
    cube[3, 4, 5] = 1
    peaks = cube.lim.find_peaks(2)
    assert [peaks[name][0] for name in ("ra", "dec", "redshift")] == pytest.approx(
        [cube.ra[5].item(), cube.dec[4].item(), 115.2712018 / cube.frequency[3].item() - 1]
    )
    assert peaks.ra[1].isnull()


def test_the_probability_is_the_share_of_samples_that_agree():
    cube = box(np.zeros((8, 8, 8)))
    cube[3, 4, 5] = 1
    result = xr.Dataset(
        {"reconstruction": cube, "samples": cube * xr.DataArray([1, 2, -1, 3], dims="sample")}
    )
    assert result.lim.find_peaks(1).probability == 0.75


def test_partners_are_matched_in_voxels_or_in_mpc():
    first, second = box(np.zeros((30, 8, 8))), box(np.zeros((30, 8, 8)))
    first[2, 2, 2], first[28, 2, 2], second[5, 6, 2] = 2, 1, 1
    peaks, others = first.lim.find_peaks(2), second.lim.find_peaks(3)
    match = xlim.match_peaks(peaks, others)
    assert (match.matched.values.tolist(), match.partner.values.tolist(), match.distance[0]) == (
        [True, False],
        [0, -1],
        5,
    )
    assert xlim.match_peaks(peaks, others, within="13 Mpc").distance[0] == pytest.approx(
        np.hypot(6, 12)
    )
    with pytest.raises(ValueError, match="different grids"):
        xlim.match_peaks(peaks, second[::-1].lim.find_peaks(1))


def test_partners_are_those_of_a_search_over_all_pairs():
    ours, theirs = (box((2, 14, 14, 14), seed=seed).lim.find_peaks(400) for seed in (1, 2))
    theirs = theirs.isel(peak=slice(3, None))
    result = xlim.match_peaks(ours.chunk(field=1), theirs, within=1.5).compute()
    axes = ["channel", "row", "column"]
    offsets = ours[axes].to_dataarray() - theirs[axes].to_dataarray().rename(peak="other")
    distances = np.sqrt((offsets**2).sum("variable", skipna=False)).fillna(np.inf)
    nearest = distances.min("other")
    last = distances.other.where(distances == nearest).max("other")
    np.testing.assert_allclose(result.distance, nearest)
    np.testing.assert_array_equal(result.partner, last.where(nearest <= 1.5, -1))
