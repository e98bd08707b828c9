"""A stack's error, against the exact variance of maps whose noise is known."""

import numpy as np
import pytest
import scipy

from tests.benchmarks.stack_errors import measure
from tests.spectra.regimes import REGIMES
from tests.support import box, noise

SHAPE = (16, 24, 24)
Z, Y, X = np.indices(SHAPE)
DEPTHS = {
    "a shallow side": np.where(X >= 16, 4.0, 1.0),
    "a bad part of the band": np.where(Z >= 10, 4.0, 1.0),
    "a part of both": np.where((X >= 12) & (Z >= 8), 4.0, 1.0),
    "a small patch": np.where((X >= 19) & (Y < 5), 6.0, 1.0),
    "one pixel": np.where((X == 20) & (Y == 4), 50.0, 1.0),
}
# Each makes correlated noise from white, and is its own transpose.
CORRELATED = {
    "signal": lambda a: 8 * scipy.ndimage.gaussian_filter(a, 1.2, mode="wrap", axes=(-3, -2, -1)),
    "offsets": lambda a: 240 * a.mean(axis=(-2, -1), keepdims=True) + 0 * a,
    "continuum": lambda a: 6 * a.mean(axis=-3, keepdims=True) + 0 * a,
    "stripes": lambda a: 5 * a.mean(axis=-1, keepdims=True) + 0 * a,
}


def objects_in(region, count, clump=1):
    generator = np.random.default_rng(0)
    centres = generator.choice(np.argwhere(region), count // clump).repeat(clump, axis=0)
    voxels = (centres + (clump > 1) * generator.integers(-1, 2, centres.shape)) % SHAPE
    return tuple(voxels.T)


def error_over_truth(sigma, voxels, weighted=False, correlated=lambda a: 0 * a, fields=3):
    weights, counts = sigma ** (-2.0 * weighted), np.zeros(SHAPE)
    np.add.at(counts, voxels, weights[voxels])
    mean = counts.sum(axis=(1, 2), keepdims=True) / weights.sum(axis=(1, 2), keepdims=True)
    factors = (counts - mean * weights) / counts.sum()
    truth = np.sum((factors * sigma) ** 2) + np.sum(correlated(factors) ** 2)
    values = sigma * noise((fields, *SHAPE), 1) + correlated(noise((fields, *SHAPE), 2))
    found = box(values, (1, 1, 1)).lim.stack_on(
        dict(zip("zyx", voxels, strict=True)),
        size=1,
        weights=box(weights, (1, 1, 1)) if weighted else None,
        seed=1,
    )
    return float(np.sqrt((found.error**2).mean() / truth))


@pytest.mark.parametrize("is_deep", [False, True])
@pytest.mark.parametrize("sigma", DEPTHS.values(), ids=DEPTHS)
def test_the_error_is_that_of_the_noise_where_the_objects_lie(sigma, is_deep):
    region = (sigma == 1) == is_deep
    # Three fields give the depth of one pixel only to 10%.
    tolerance = max(0.15, 3 / np.sqrt(2 * 3 * region.sum()))
    ratio = error_over_truth(sigma, objects_in(region, min(100, region.sum())))
    assert ratio == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("count", "clump"), [(200, 10), (4000, 1)], ids=["clumps", "dense"])
@pytest.mark.parametrize("correlated", CORRELATED.values(), ids=CORRELATED)
def test_correlations_count_under_uneven_noise(correlated, count, clump, weighted):
    voxels = objects_in(X >= 16 if clump > 1 else X >= 0, count, clump)
    ratio = error_over_truth(DEPTHS["a shallow side"], voxels, weighted, correlated)
    assert ratio == pytest.approx(1, abs=0.15)


def test_the_weights_tell_of_depth_that_changes_from_voxel_to_voxel():
    sigma = np.exp(0.7 * noise(SHAPE, 3))
    ratio = error_over_truth(sigma, objects_in(sigma < 0.6, 50), weighted=True)
    assert ratio == pytest.approx(1, abs=0.15)


def test_the_objects_own_light_is_not_taken_for_noise():
    voxels, values = objects_in(X >= 0, 50), noise(SHAPE)
    values[voxels] += 5
    found = box(values, (1, 1, 1)).lim.stack_on(
        dict(zip("zyx", voxels, strict=True)), size=1, seed=1
    )
    assert found.error.item() == pytest.approx(50**-0.5, rel=0.15)


def test_bright_halos_are_not_taken_for_noisy_pixels():
    generator, shape = np.random.default_rng(0), (8, *SHAPE)
    halos = (generator.random(shape) < 0.01) * generator.lognormal(0, 1.5, shape)
    values = scipy.ndimage.gaussian_filter(halos, (0, 0.5, 1, 1), mode="wrap") + 0.01 * noise(shape)
    voxels = objects_in(X >= 0, 300)
    z, y, x = (each[:, None, None] for each in voxels)
    everywhere = values[:, z, (y + Y[0]) % 24, (x + X[0]) % 24].mean(axis=1).std(axis=(1, 2))
    found = box(values, (1, 1, 1)).lim.stack_on(
        dict(zip("zyx", voxels, strict=True)), size=1, seed=1
    )
    assert np.median(found.error.values.ravel() / everywhere) == pytest.approx(1, abs=0.15)


def test_a_survey_with_stripes_a_beam_and_a_mask():
    found = measure(REGIMES["stripes"]((16, 24, 24)), count=20)
    assert found.scatter_over_error == pytest.approx(1, abs=0.15)
    assert found.uniformity > 0.001
