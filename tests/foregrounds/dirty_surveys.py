"""Surveys under bright foregrounds, made with plain NumPy."""

import numpy as np

from tests.inference.surveys import SPACING, Survey
from tests.support import box

RANK = 4


def smooth_sky(shape, brightness, seed):
    """Return four power laws, each a tenth as bright as the last, through a rippled bandpass."""
    generator, x = np.random.default_rng(seed), np.linspace(1, 1.3, shape[0])
    spectra = x**-2.7 * (1 + 0.01 * np.sin(40 * x)) * np.linspace(-1, 1, shape[0]) ** np.c_[:RANK]
    maps = generator.standard_normal((RANK, *shape[1:])) * 0.1 ** np.c_[:RANK][..., None]
    return brightness * np.tensordot(spectra.T, maps, 1)


class DirtySurvey(Survey):
    """A `Survey` with 2% of its voxels flagged at random too."""

    def __init__(self, shape=(32, 32, 32), noise=2.0):
        super().__init__(shape, noise)
        self.seen = self.seen & (np.random.default_rng(1).random(shape) > 0.02)

    def observe(self, seed, brightness=1e4):
        """Return two dirty splits, the same without foregrounds, and the galaxies."""
        splits, galaxies = (each[0] for each in self.draw(1, seed))
        splits = (splits - 5).assign_attrs(splits.attrs)
        dirty = splits + box(smooth_sky(self.shape, 3 * brightness, seed), SPACING)
        return dirty.assign_attrs(splits.attrs), splits, galaxies

    def clean(self, cube):
        return cube.lim.remove_foregrounds(RANK, weights=self.weights)
