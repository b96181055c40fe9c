"""A fit to a window as one linear step, by which simulations are refitted as the data were."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .._typing import FloatArray, IntArray
from ..model.field import FieldModel
from ..model.light import BACKGROUND, COUNTS, EXPOSURE, KNOWN, OTHER, unit_light
from ..model.sources import FLUX, HELD, PSF_FWHM, SHAPE, X, Y, reaches, sizes
from ..model.window import Window, centre, cut, illuminate
from ..psf.error import mode_spreads
from .smoothed import SMOOTHING, fit_weights

_WING_CELLS = 150_000  # shared among the sources, for their wings beyond the radius of a fit
_MESH_SPACING = 6.0  # FWHM between the nodes of a background with structure
_MOST_NODES = 24  # a side
_PRIOR_COUNTS = 1.0  # that steady a part of the background with no sky of its own
_NUDGE = 1e-3  # of a source's width, and in its shape


class LinearRefit:
    """The expected counts in a window of the first dataset, refitted to any counts in one step.

    The step solves the equations of the likelihood, or those of the `smoothed` residual. Source k
    has the rows of `slopes` from ``first[k]``, which is -1 if it lies outside the window.
    """

    def __init__(self, model: FieldModel, window: Window, *, smoothed: bool) -> None:
        self.window, self.counts = window, window.images[COUNTS]
        self.expected = window.images[BACKGROUND] + window.images[OTHER]
        self.first = np.full(len(model.sources), -1)
        self._scatter = np.zeros(self.counts.size)
        slopes, weights, self._errors = self._source_terms(model, smoothed)
        self._prior, background = np.zeros(slopes.shape[0]), model.backgrounds[0]
        if np.isfinite(background.counts):
            level = window.images[BACKGROUND].ravel()
            fwhm = model.datasets[0].psf.typical_fwhm
            spacing = _MESH_SPACING * fwhm / window.size if background.has_structure else None
            mesh = _mesh(self.expected.shape, spacing)
            share = level / np.maximum(self.expected.ravel(), 1e-300)
            slopes = sparse.vstack([slopes, mesh * level], format="csr")
            weights = sparse.vstack([weights, mesh * share], format="csr")
            # A flat level is also held by the counts outside the window.
            outside = 0.0 if background.has_structure else max(background.counts - level.sum(), 0.0)
            self._prior = np.append(self._prior, np.full(mesh.shape[0], _PRIOR_COUNTS + outside))

        response = weights @ slopes.T + sparse.diags_array(self._prior)
        self._scale = 1 / np.sqrt(np.maximum(response.diagonal(), 1e-100))
        scale = sparse.diags_array(self._scale)
        ridge = 1e-7 * sparse.eye_array(len(self._scale))  # for what the data do not constrain
        self.slopes, self._weights = slopes, weights
        self._solver = (
            splu((scale @ response @ scale + ridge).tocsc()) if len(self._scale) else None
        )

    def steps(self, images: FloatArray, rng: np.random.Generator | None = None) -> FloatArray:
        """Return the change of each parameter for each of a stack of images of counts.

        With `rng`, the counts outside the window are drawn afresh too.
        """
        if self._solver is None:
            return np.zeros((len(images), 0))
        scores = self._weights @ (images - self.expected).reshape(len(images), -1).T
        if rng is not None:
            scores += rng.normal(size=scores.shape) * np.sqrt(self._prior)[:, None]
        return self._solver.solve(self._scale[:, None] * scores).T * self._scale

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """Simulate the counts, with an error of the PSF at each source."""
        if not self._errors.shape[0]:
            return rng.poisson(self.expected).astype(float)
        error = self._errors.T @ rng.normal(size=self._errors.shape[0])
        lit = np.flatnonzero(self._scatter)
        error[lit] += self._scatter[lit] * rng.normal(size=len(lit))
        return rng.poisson(
            np.maximum(self.expected + error.reshape(self.counts.shape), 0.0)
        ).astype(float)

    def after(self, steps: FloatArray) -> FloatArray:
        """Return the expected counts after each of some steps."""
        return self.expected + (self.slopes.T @ steps.T).T.reshape(-1, *self.expected.shape)

    def refitted(self, counts: FloatArray) -> FloatArray:
        """Return the expected counts after fitting to one image."""
        return self.after(self.steps(counts[None]))[0]

    def _source_terms(self, model: FieldModel, smoothed: bool) -> tuple[sparse.csr_array, ...]:
        """Return the slopes by the fitted parameters, the fit's weights, and the PSF's errors."""
        window, (height, width), sources = self.window, self.expected.shape, model.sources
        (left, bottom), (right, top) = (
            centre(window, 0.0, 0.0),
            centre(window, width - 1.0, height - 1.0),
        )
        affordable = window.size * np.sqrt(_WING_CELLS / max(len(sources), 1)) / 2
        radii = np.clip(affordable, reaches(sources), 8 * reaches(sources))
        slopes: list[tuple[IntArray, FloatArray]] = []
        weights, errors, frame = slopes.copy(), slopes.copy(), model.field.frames[0]
        spreads, roughness = mode_spreads(model.field.prior), frame.dataset.psf_error.roughness
        for k, (source, radius) in enumerate(zip(sources, radii, strict=True)):
            x, y = source[[X, Y]]
            if max(left - x, x - right, bottom - y, y - top) > window.size:
                continue
            box = (
                max(x - radius, left),
                min(x + radius, right),
                max(y - radius, bottom),
                min(y + radius, top),
            )
            stamp = cut(model.field, 0, window.size, box)
            derivatives = _derivatives(model, stamp, source)
            rows, columns = np.indices(derivatives.shape[1:])
            index = (
                (rows + stamp.bottom - window.bottom) * width + columns + stamp.left - window.left
            )
            weight = derivatives / np.maximum(self.expected.ravel()[index], 1e-100)
            if smoothed:
                weight = fit_weights(derivatives, SMOOTHING * source[PSF_FWHM] / window.size)
            self.first[k] = len(slopes)
            slopes += [(index, each) for each in derivatives]
            weights += [(index, each) for each in weight]
            # On cells wider than the PSF, its error moves little light from one to another.
            if len(spreads) and window.size < sizes(source[None])[0]:
                level = int(
                    np.searchsorted(frame.sizes, window.size).clip(max=len(frame.sizes) - 1)
                )
                places = np.reshape(centre(stamp, columns, rows), (2, -1))
                light, by_modes = unit_light(
                    frame, source, level, places, stamp.images[EXPOSURE].ravel()
                )
                errors += [(index, each) for each in source[FLUX] * spreads[:, None] * by_modes]
                rough = roughness * source[PSF_FWHM] / window.size
                self._scatter[index.ravel()] += rough * source[FLUX] * light
        return tuple(_as_rows(each, self.expected.size) for each in (slopes, weights, errors))


def _as_rows(stamps: list[tuple[IntArray, FloatArray]], size: int) -> sparse.csr_array:
    """Return a matrix with a row for each stamp: some cells, and the values in them."""
    cells = np.concatenate([np.zeros(0, np.int64), *(index.ravel() for index, _ in stamps)])
    values = np.concatenate([np.zeros(0), *(each.ravel() for _, each in stamps)])
    starts = np.cumsum([0, *(index.size for index, _ in stamps)])
    return sparse.csr_array((values, cells, starts), (len(stamps), size))


def light_in(model: FieldModel, window: Window, source: FloatArray) -> FloatArray:
    """Return one source's expected counts in a window's cells."""
    dark = window._replace(images=window.images.copy())
    dark.images[OTHER : KNOWN + 1] = 0.0
    illuminate(model.field, dark, np.array([source]), 0.0)
    return dark.images[OTHER]


def _derivatives(model: FieldModel, window: Window, source: FloatArray) -> FloatArray:
    """Return those of a source's light by its parameters; 0 for a held position."""
    light = light_in(model, window, source)
    derivatives = [light / source[FLUX]]
    for column in range(X, Y + 1 + int(source[SHAPE])):
        nudged, nudge = source.copy(), _NUDGE * (sizes(source[None])[0] if column <= Y else 1.0)
        nudged[column] += nudge * (column > Y or not source[HELD])
        derivatives.append((light_in(model, window, nudged) - light) / nudge)
    return np.array(derivatives)


def _mesh(shape: tuple[int, ...], spacing: float | None) -> sparse.csr_array:
    """Return the value in each cell of each bilinear tent on a mesh; or of one flat level."""
    if spacing is None:
        return sparse.csr_array(np.ones((1, shape[0] * shape[1])))
    tents = []
    for size in shape:
        n_nodes = int(np.clip(size / spacing + 1, 3, _MOST_NODES))
        gaps = np.linspace(0, n_nodes - 1, size) - np.arange(n_nodes)[:, None]
        tents.append(sparse.csr_array(np.maximum(1 - np.abs(gaps), 0.0)))
    return sparse.kron(*tents, format="csr")
