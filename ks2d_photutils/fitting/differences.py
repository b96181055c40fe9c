"""How datasets differ in their pointing and in their PSF's width, by the sources they share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import FloatArray, IntArray
from ..model.field import FieldModel
from ..model.sources import FLUX, LOG_WIDTH, PSF_FWHM, PSF_LIKE, ROUND, SHARES, X, Y
from ..model.transfer import fluxes_of
from ..psf.local import LOG_FWHM
from .free_fluxes import BlendFit, over_blends
from .likelihood import LEAST_EXPOSED, ROUGH

# What one source may differ by between datasets for reasons of its own, such as its spectrum or a
# hidden neighbour: in FWHM of position, and in log width. So no bright one outweighs all the rest.
_SCATTER = 0.02
_WIDTH_PRIOR, _POINTING_PRIOR = 0.25, 0.5
_PRECISE = 0.05  # FWHM: an error of an offset that blurs the PSF by under 1%
_SHIFTED = 3.5  # standard deviations of an offset, which chance gives one file in 500
_CLEAR = 2.5  # times the error of a flux, which at few counts is about four standard deviations
_OUTLYING = 3.0  # standard deviations, beyond which a blend counts for less


@dataclass(frozen=True, eq=False)
class Pointings:
    """Where each group of datasets shows the sources, less where they all do on average.

    `offsets` is (n, 2), on the plane, and `covariance` that of its flattened values. A group that
    is not `measured` has none.
    """

    group: IntArray
    offsets: FloatArray
    covariance: FloatArray
    measured: np.ndarray

    def position_covariances(self, blend: BlendFit) -> FloatArray:
        """Return what the offsets' errors add to that of x and y, for each of a blend's rows."""
        response = blend.test(_slopes(blend, self.group, (X, Y), range(len(blend.fit.sources))))[2]
        places = blend.fit.first[: len(blend.rows), None] + np.array([X, Y])
        response = response[:, 0, places].transpose(1, 2, 0)
        return response @ self.covariance @ response.transpose(0, 2, 1)


def shifted(model: FieldModel, steps: FloatArray) -> FieldModel:
    """Return the model with each dataset showing the sources one of the (n, 2) `steps` further."""
    datasets = []
    for dataset, step in zip(model.datasets, steps, strict=True):
        affine = dataset.to_pixels.copy()
        affine[:, 2] += affine[:, :2] @ step
        datasets.append(dataset.retaining_table(to_pixels=affine))
    return model.with_datasets(*datasets)


def fit_pointings(
    model: FieldModel, group: IntArray, start: FloatArray, width: float
) -> tuple[FieldModel, Pointings]:
    """Take one scoring step from the offsets that a model has, whose PSF has about some `width`.

    A group keeps its pointing unless its offset is precise, or clearly not zero. The mean offset of
    the others is zero, so that no file's frame counts for more than another's.
    """
    model, terms = over_blends(
        model, lambda b: _terms(_where_clear(b, group), group, (X, Y)), ROUGH
    )
    n, spread = len(start), _POINTING_PRIOR * width
    step, covariance = _combined(terms, np.full(2 * n, spread**-2))
    offsets = start + step.reshape(n, 2)

    def about_mean(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        centring = np.kron(np.eye(n) - weights / max(weights.sum(), 1e-300), np.eye(2))
        return (centring @ offsets.ravel()).reshape(n, 2), centring @ covariance @ centring.T

    information = np.linalg.inv(covariance).diagonal().reshape(n, 2).mean(axis=1) - spread**-2
    relative, errors = about_mean(np.maximum(information, 1e-9))
    errors = np.sqrt(errors.diagonal().reshape(n, 2).max(axis=1))
    measured = (errors < _PRECISE * width) | (np.hypot(*relative.T) > _SHIFTED * errors)
    measured &= np.count_nonzero(measured) > 1
    centre = offsets[measured].mean(axis=0) if measured.any() else (offsets - relative)[0]
    kept = measured.repeat(2)
    offsets, covariance = about_mean(1.0 * measured)
    offsets, covariance = offsets * measured[:, None], covariance * np.outer(kept, kept)
    model = shifted(model, (offsets - start)[group])
    model.sources[:, [X, Y]] += centre
    return model, Pointings(group, offsets, covariance, measured)


def fit_widths(model: FieldModel, group: IntArray) -> tuple[FieldModel, FloatArray]:
    """Stretch each group's PSF so that sources are as wide in all.

    Return the factors too. Every source has a free width of its own here, so blends and extended
    ones do no harm.
    """

    def terms(blend: BlendFit) -> tuple[FloatArray, FloatArray]:
        return _terms(blend.with_shape(ROUND), group, (LOG_WIDTH,))

    model, found = over_blends(model, terms, ROUGH)
    step = _combined(found, np.full(group.max() + 1, _WIDTH_PRIOR**-2))[0]
    # The PSF of all the photons together is right already.
    weights = np.bincount(group, model.shares)
    # A linear step measures the change of the squared width.
    stretch = np.sqrt(np.clip(1 + 2 * (step - weights @ step), 0.4, 2.5))
    datasets = []
    for dataset, factor in zip(model.datasets, stretch[group], strict=True):
        maps = dataset.psf.maps.copy()
        maps[LOG_FWHM] += np.log(factor)
        datasets.append(dataset.with_psf(replace(dataset.psf, maps=maps)))
    return model.with_datasets(*datasets), stretch


def _where_clear(blend: BlendFit, group: IntArray) -> BlendFit:
    """Leave out each source from the groups in which it may be noise, which has no position."""
    sources, in_group = blend.fit.sources.copy(), group == np.arange(group.max() + 1)[:, None]
    for k, fluxes in enumerate(fluxes_of(sources)):
        variances = blend.flux_covariance(k).diagonal() + 1e-9
        seen = blend.fit.exposed(k) >= LEAST_EXPOSED
        sources[k, SHARES:] *= (in_group @ (seen * fluxes**2 / variances) > _CLEAR**2)[group]
    sources[:, FLUX] *= sources[:, SHARES:].sum(axis=1)
    sources[:, SHARES:] /= np.maximum(sources[:, SHARES:].sum(axis=1, keepdims=True), 1e-30)
    return blend.with_sources(sources)


def _slopes(
    blend: BlendFit, group: IntArray, columns: Sequence[int], sources: Sequence[int]
) -> FloatArray:
    """Return the derivatives by a change in `columns` of some sources, in each group alone."""
    common = np.zeros((len(columns), len(blend.fit.expected)))
    for k in sources:
        common += [blend.slope(k, column) for column in columns]
    in_group = group[blend.fit.patch.dataset] == np.arange(group.max() + 1)[:, None]
    return (in_group[:, None] * common).reshape(len(in_group) * len(columns), -1)


def _terms(
    blend: BlendFit, group: IntArray, columns: Sequence[int]
) -> tuple[FloatArray, FloatArray]:
    """Return the score and the Fisher matrix that a blend gives, softened by its own scatter."""
    own = blend.fit.sources[: len(blend.rows)]
    compact = np.flatnonzero(own[:, LOG_WIDTH] < np.log(PSF_LIKE)).tolist()
    score, information = blend.test(_slopes(blend, group, columns, compact))[:2]
    scatter = _SCATTER * (own[0, PSF_FWHM] if X in columns else 1.0)
    softening = np.linalg.inv(np.eye(len(score)) + scatter**2 * information)
    return softening @ score, softening @ information


def _combined(
    terms: list[tuple[FloatArray, FloatArray]], prior: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the step that many blends agree on, and its covariance."""
    n = len(prior)
    scores = np.array([score for score, _ in terms]).reshape(-1, n)
    matrices = np.array([information for _, information in terms]).reshape(-1, n, n)
    spreads, weights = np.linalg.pinv(matrices, 1e-6), np.ones(len(terms))
    for _ in range(5):
        covariance = np.linalg.inv(np.tensordot(weights, matrices, 1) + np.diag(prior))
        step = covariance @ (weights @ scores)
        pulls = scores - matrices @ step
        chi2 = np.einsum("ka,kab,kb->k", pulls, spreads, pulls)
        weights = 1 / np.maximum(chi2 / (n + _OUTLYING**2), 1.0)
    return step, covariance
