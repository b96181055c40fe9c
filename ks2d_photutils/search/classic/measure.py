"""The classic method's evidence for a source, and its measurements."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._typing import FloatArray
from ...fitting.blends import blocks
from ...fitting.smoothed import SmoothedPatch
from ...model.field import FieldModel
from ...model.sources import HELD
from ..measure import FIRM, Measurements, fit_without, ks_window, place_seeds
from ..settings import Settings
from .errors import Response
from .ks_tests import BlendTest, WholeTest, z_falls
from .peaks import chance_peaks

_KS_SHARE = 0.5  # of the false alarms; chance peaks get the rest


@dataclass(frozen=True, eq=False)
class Evidence:
    """The two ways to earn a place in a model: as a high peak, or by the K-S test of a blend.

    Each is weighed by the number of false sources as strong that the field would yield.
    """

    settings: Settings

    def suffices(self, expected: float) -> bool:
        """Say whether so many false sources are allowed."""
        return expected <= self.settings.allowed

    def of_peak(
        self, patch: SmoothedPatch, others: FloatArray, source: FloatArray
    ) -> tuple[float, float]:
        """Weigh the peak at `source`, with `others` on the patch; and give its height in sigmas."""
        alone = len(patch.model.sources) - len(patch.sources) + len(others) == 0
        expected, sigmas = chance_peaks(patch, others, source)
        return expected / (1.0 if alone else 1 - _KS_SHARE), sigmas

    def of_misfit(self, pvalue: float, n_blends: int) -> float:
        """Weigh a K-S test that fails with `pvalue`, among all the field's tests."""
        chance = pvalue * (n_blends if self.settings.local_test else 1) / _KS_SHARE
        return float(-np.log1p(-chance)) if chance < 1 else np.inf

    def test(
        self, patch: SmoothedPatch, sources: FloatArray, around: FloatArray
    ) -> BlendTest | WholeTest:
        """Return the K-S test with `sources` on a patch: if local, `around` some sources."""
        if self.settings.local_test:
            return BlendTest(patch, sources, ks_window(patch.patch, around), self.settings.seed)
        return WholeTest(patch, sources, self.settings.seed)

    def chances(self, model: FieldModel, k: int, n_blends: int) -> tuple[float, float]:
        """Weigh a model's source `k`, and give its significance in sigmas.

        The K-S test is consulted only for a source in a blend that its peak alone cannot carry.
        """
        patch = SmoothedPatch.of_block(model, np.array([k]))
        source, rest = patch.sources[0], patch.sources[1:]
        if not len(rest):
            return self.of_peak(patch, rest, source)
        fewer = fit_without(patch.sources, 0, patch.fit).sources
        expected, sigmas = self.of_peak(patch, fewer, source)
        if expected > min(self.settings.allowed, FIRM):
            without, whole = (
                self.test(patch, own, patch.sources) for own in (fewer, patch.sources)
            )
            if (
                z_falls(without, whole)
                and (failed := self.of_misfit(without.pvalue, n_blends)) < expected
            ):
                return failed, float(-ndtri(without.pvalue))
        return expected, sigmas


def measure_classic(
    model: FieldModel, chances: FloatArray, seed: int, *, hold_positions: bool
) -> tuple[FieldModel, Measurements]:
    """Refit each blend, and give its sources their errors and its K-S p-value."""
    n, seeds = len(model.sources), place_seeds(model, model.sources, seed)
    result = Measurements(
        np.zeros((n, 3, 3)), chances[:, 0], chances[:, 1], np.ones(n), np.ones(n, bool)
    )
    for block in blocks(model.sources):
        patch = SmoothedPatch.of_block(model, block)
        fit = patch.fit(patch.sources)
        response, own = Response(patch, fit.sources), fit.sources[: len(block)]
        result.covariance[block] = response.covariances(held=hold_positions)[: len(block)]
        rng = np.random.default_rng(seeds[block[0]])
        result.ks_pvalue[block] = response.test(ks_window(patch.patch, own), rng)
        result.converged[block] = fit.converged & (hold_positions | (own[:, HELD] == 0))
        model = patch.adopted(fit.sources)
    return model, result
