"""The cells around a few neighbouring sources, on which those are fitted apart from the rest."""

from typing import NamedTuple

import numpy as np

from .._typing import FloatArray, IntArray
from .._utils.compiled import kernel
from ..data.grid import FIT_SAMPLING, level_for
from ..model.frames import Field, mapped
from ..model.light import BACKGROUND, CELL_X, CELL_Y, EXPOSURE, KNOWN, OWN_FWHM, optics_of
from ..model.sources import X, Y, reach
from ..model.window import NEGLIGIBLE, centre, cut, illuminate

_RIGID = 1e12  # the stiffness of a background that is exact
_SKY_RADIUS = 2.5  # FWHM; takes in enough open sky to measure an uncertain background
_MOST_CELLS = 30.0  # along a wide source's radius, if two still span the PSF
_LEAST_SAMPLING = 2.0
# The roughness of light that was subtracted, or is an artefact's. A source on it must add a third.
_KNOWN_ROUGHNESS = 0.06
_NO_PRIOR = np.zeros((2, 0))


class Patch(NamedTuple):
    """The exposed cells of every dataset, one dataset after another from `starts`.

    Every fit on one patch replaces the same members, so their costs can be compared. A factor
    on each background is held near 1 as if by `stiffness` more background counts elsewhere.
    `sizes` are the sides of the cells. `roughness` has the squared relative errors, in one of a
    dataset's cells, of the sources' light, the known light and the background. `prior` is as in a
    `Field`.
    """

    cells: FloatArray
    starts: IntArray
    levels: list[int]
    sizes: FloatArray
    stiffness: FloatArray
    roughness: FloatArray
    prior: FloatArray

    @property
    def dataset(self) -> IntArray:
        """The dataset of each cell."""
        return np.repeat(np.arange(len(self.levels)), np.diff(self.starts))

    def smooth(self) -> "Patch":
        """Return the patch on which the PSF is not rough."""
        return self._replace(roughness=self.roughness * [[0.0], [1.0], [1.0]])

    def without_modes(self) -> "Patch":
        """Return the patch on which the PSF keeps its shape."""
        return self._replace(prior=_NO_PRIOR)


def make_patch(
    field: Field, sources: FloatArray, members: IntArray, covered: FloatArray, margin: float = 0.0
) -> Patch:
    """Gather the cells that tell of the `covered` sources, and at least `margin` FWHM around each.

    All of `sources` but the rows `members` are held, and light the cells.
    """
    parts, levels, starts, numbers = [], [], [0], np.empty((5, len(field.frames)))
    places, reaches = covered[:, X : Y + 1].tolist(), [reach(each) for each in covered.tolist()]
    for d, frame in enumerate(field.frames):
        background, unit, discs = frame.background, frame.unit, []
        error = background.at(background.error, *frame.mapped(*places[0]))
        least = max(margin, _SKY_RADIUS if error > 0.0 else 0.0)
        optics = optics_of(frame, covered)[0][:, : OWN_FWHM + 1].tolist()
        for place, own, (fwhm, radius, _) in zip(places, reaches, optics, strict=True):
            discs.append((*frame.mapped(*place), unit * max(radius, own, least * fwhm)))
        edges = [(x - r, x + r, y - r, y + r, r) for x, y, r in discs]
        left, right, bottom, top, radii = zip(*edges, strict=True)
        fwhm, _, narrowest = (unit * min(column) for column in zip(*optics, strict=True))
        sampling = min(max(_MOST_CELLS * narrowest / max(radii), _LEAST_SAMPLING), FIT_SAMPLING)
        levels.append(level_for(frame.sizes, narrowest, sampling))
        size = float(frame.sizes[levels[-1]])
        window = cut(field, d, size, (min(left), max(right), min(bottom), max(top)))
        illuminate(field, window, sources, NEGLIGIBLE, members)
        x0, y0 = centre(window, 0.0, 0.0)
        parts.append(_within(window.images, x0, y0, size, np.array(discs), frame.to_plane))
        starts.append(starts[-1] + parts[-1].shape[1])
        outside = min(max(background.counts - parts[-1][BACKGROUND].sum(), 1e-3), _RIGID)
        clumps = sum(background.at(background.clumps, x, y) for x, y, _ in discs) / len(discs)
        numbers[:2, d] = size / unit, 1 / (1 / outside + error**2)
        numbers[2:, d] = frame.dataset.psf_error.roughness, _KNOWN_ROUGHNESS, clumps
        numbers[2:, d] = (numbers[2:, d] * fwhm / size) ** 2
    cells = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
    return Patch(cells, np.array(starts), levels, numbers[0], numbers[1], numbers[2:], field.prior)


@kernel
def _within(
    images: FloatArray, x0: float, y0: float, size: float, discs: FloatArray, to_plane: FloatArray
) -> FloatArray:
    """List a window's exposed cells that lie in any of some discs. The first is at (x0, y0)."""
    _, rows, columns = images.shape
    wanted, n = np.zeros((rows, columns)), 0
    for k in range(len(discs)):
        x, y, radius = (discs[k, 0] - x0) / size, (discs[k, 1] - y0) / size, discs[k, 2] / size
        for j in range(max(int(y - radius), 0), min(int(y + radius) + 1, rows)):
            for i in range(max(int(x - radius), 0), min(int(x + radius) + 1, columns)):
                inside = (i - x) * (i - x) + (j - y) * (j - y) <= radius * radius
                if inside and images[EXPOSURE, j, i] > 0.0 and not wanted[j, i]:
                    wanted[j, i] = 1.0
                    n += 1
    cells, p = np.zeros((CELL_Y + 1, n)), 0
    for j in range(rows):
        for i in range(columns):
            if wanted[j, i]:
                for row in range(KNOWN + 1):
                    cells[row, p] = images[row, j, i]
                cells[CELL_X, p], cells[CELL_Y, p] = mapped(to_plane, x0 + i * size, y0 + j * size)
                p += 1
    return cells
