"""Steps (i) to (vi) of Metchev & Grindlay (2002), automated, with no likelihood ratio.

(i) Start from any given positions, and the significant peaks of the smoothed image. (ii) Smooth the
residual by a Gaussian 0.7 times as wide as the PSF. (iii) Minimise its sum of squares, by damped
Gauss-Newton steps; the paper's maximum is not differentiable. (iv) Lower Z by shifts of up to 0.1
FWHM and flux changes of up to 10%. The catalogue keeps the fit of (iii), whose errors are known.
(v) While the K-S test fails, add a source at the highest residual. (vi) Stop when that lowers Z by
less than its scatter under subpixelization, or by under 2%.
"""

import numpy as np

from ..._typing import FloatArray, IntArray
from ...fitting.blends import block_members, blocks, fit_list
from ...fitting.smoothed import SmoothedPatch, refit_smoothed
from ...model.field import FieldModel
from ...model.sources import FLUX, HELD, NO_ROWS, PSF_FWHM, X, Y
from ..measure import Measurements, ks_window
from ..rounds import named
from ..settings import Settings
from .ks_tests import BlendTest, whole_field_pvalue, z_falls
from .measure import Evidence, measure_classic
from .peaks import highest_in, highest_residual, source_at, visible_peaks

_MOST_LOOKS = 6  # at the image, for the initial guess
_MOST_ROUNDS = 40  # of additions that a K-S test calls for
_DISTINCT = 0.8  # FWHM between a visible peak and any source


def solve_classic(
    model: FieldModel, settings: Settings, search: bool, hold_positions: bool
) -> tuple[FieldModel, Measurements]:
    """Fit a model's sources by the classic method, and `search` for more."""
    evidence = Evidence(settings)
    if len(model.sources):
        model = fit_list(model, hold_positions, refit_smoothed)
    if search:
        model.sources[:, HELD] = 0
        model = _add_visible(model, evidence)
        model = (_add_by_blend if settings.local_test else _add_by_field)(model, evidence)
    model, chances = _weigh(model, evidence, drop=search)
    return measure_classic(model, chances, settings.seed, hold_positions=hold_positions)


def _add_visible(model: FieldModel, evidence: Evidence) -> FieldModel:
    """Add the smoothed image's significant maxima (i), looking again as the background falls."""
    for look in range(_MOST_LOOKS):
        earlier = len(model.sources)
        for peak in visible_peaks(model, evidence.settings.allowed):
            gaps = np.hypot(*(model.sources[:, [X, Y]] - peak[[X, Y]]).T)
            if (gaps < _DISTINCT * peak[PSF_FWHM]).any():
                continue
            alone = SmoothedPatch(model, NO_ROWS, peak[None])
            if evidence.suffices(evidence.of_peak(alone, alone.sources, peak)[0]):
                source = source_at(model, *peak[[X, Y]])
                patch = SmoothedPatch.around(model, source)
                model = patch.adopted(patch.fit(np.vstack([patch.sources, source])).sources)
        if look and len(model.sources) == earlier:
            break
        model = refit_smoothed(model)
    return model


def _add_by_field(model: FieldModel, evidence: Evidence) -> FieldModel:
    """Add a source at the highest residual while the whole field fails its K-S test (v)."""
    for _ in range(_MOST_ROUNDS if len(model.sources) else 0):
        pvalue = whole_field_pvalue(model, evidence.settings.seed)
        if not evidence.suffices(evidence.of_misfit(pvalue, 1)):
            break
        more = _with_one_more(model, evidence, highest_residual(model), NO_ROWS)
        if more is model:
            break
        model = refit_smoothed(more)
    return model


def _add_by_blend(model: FieldModel, evidence: Evidence) -> FieldModel:
    """Add a source at the highest residual of each blend that fails its own K-S test."""
    tested: set[tuple[int, ...]] = set()
    for _ in range(_MOST_ROUNDS):
        earlier, blends = len(model.sources), blocks(model.sources)
        for blend in blends:
            if tuple(blend) in tested:
                continue
            tested.add(tuple(blend))
            patch = SmoothedPatch.of_block(model, blend)
            window = ks_window(patch.patch, model.sources[blend])
            pvalue = BlendTest(patch, patch.sources, window, evidence.settings.seed).pvalue
            if evidence.suffices(evidence.of_misfit(pvalue, len(blends))):
                model = _with_one_more(model, evidence, highest_in(patch, window), blend)
        if len(model.sources) == earlier:
            break
        model = refit_smoothed(model)
    return model


def _with_one_more(
    model: FieldModel, evidence: Evidence, source: FloatArray, blend: IntArray
) -> FieldModel:
    """Fit a source with its neighbours (ii, iii), and keep it if the polished Z falls (iv, vi).

    `blend` lists the sources whose local test failed.
    """
    last, sources = len(model.sources), np.vstack([model.sources, source])
    members = np.union1d(block_members(sources, np.array([last]))[1:], blend)
    patch = SmoothedPatch(model, members, source[None])
    fitted = patch.fit(sources[[*members, last]]).sources
    # Z sees only the worst misfit, so one of several missing sources may not lower it.
    if evidence.suffices(evidence.of_peak(patch, patch.sources, source)[0]):
        return patch.adopted(fitted)
    if not len(members):
        return model  # far from all others, and no peak: it is not what failed the test
    around = model.sources[blend if len(blend) else members]
    tests = (evidence.test(patch, own, around) for own in (patch.sources, fitted))
    return patch.adopted(fitted) if z_falls(*tests) else model


def _weigh(model: FieldModel, evidence: Evidence, *, drop: bool) -> tuple[FieldModel, FloatArray]:
    """Return each source's `Evidence.chances`; with `drop`, once those that later ones undid go."""
    while True:
        n_blends, chances = len(blocks(model.sources)), np.ones((len(model.sources), 2))
        kept = np.ones(len(chances), bool)
        for faintest in np.argsort(model.sources[:, FLUX], kind="stable"):
            k = int(np.count_nonzero(kept[:faintest]))
            chances[faintest] = evidence.chances(model, k, n_blends)
            if drop and not evidence.suffices(chances[faintest, 0]):
                kept[faintest] = False
                rest = model.with_sources(np.delete(model.sources, k, axis=0))
                patch = SmoothedPatch.around(rest, model.sources[k])
                model = patch.adopted(patch.fit(patch.sources).sources)
        if kept.all():
            named(model.sources)
            return model, chances
        model = refit_smoothed(model)
