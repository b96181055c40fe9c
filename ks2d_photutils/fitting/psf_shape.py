"""The member of a family of PSFs that best describes a field's sources.

Some of those sources are extended, or unresolved pairs, so the likelihood is a mixture: each
measurement is of the PSF, or of a round source wider than it, or of anything at all.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._typing import FloatArray
from .._utils.optimiser import invert_information, minimise
from ..model.field import FieldModel
from ..model.sources import E1, E2, ELLIPTICAL, LOG_WIDTH, POINT, SHAPE, X, Y
from ..psf.family import GROWTH, N_PARAMETERS, SCALE, WINGS, PSFFamily, Term
from .calibrators import Calibrators, measure_calibrators
from .cost import NARROWEST

# Real point sources differ by about this much in log width, shear and wings, from their spectra
# and from what the family leaves out. So no one bright source outweighs all the others.
_SCATTER = 0.025
# -2 ln of the prior odds of a wider round source, as in the search, and of any other shape. Nothing
# in the sky is narrower than the PSF, so that takes more.
_WIDER, _OTHER, _NARROWER = 13.0, 30.0, 45.0
NARROW_PENALTY = _NARROWER - _WIDER
# Times the scatter, on the way down from a far start. A PSF that no member of the family describes
# ends on the way, if that gains a penalty which a few blends cannot pay.
_COOLING, _LOOSER = (12.0, 5.0, 2.5, 1.0), 30.0
_MOST_CALIBRATORS, _MOST_SCREENED = 80, 24
_CLEAR_SIGMAS = 4.0
_MOST_STEPS = 5
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class PSFShape:
    """A family's parameters, and the terms that were free.

    `cost` is -2 ln of their prior, with the terms' penalties. `n_places` measurements, of
    `n_sources` sources, agree with the result. `flux_error` is the relative error that the PSF's
    own errors put on every flux. `place` is that of the brightest, and `n_aligned` counts those
    that each show the elongation that was added. `slack` is the inverse of the fit's curvature.
    The measurements scatter by `heat` times the usual amount.
    """

    family: PSFFamily
    parameters: FloatArray
    terms: tuple[Term, ...]
    covariance: FloatArray
    slack: FloatArray
    n_places: int = 0
    n_sources: int = 0
    flux_error: float = 0.0
    place: tuple[float, float] | None = None
    n_aligned: int = 0
    heat: float = 1.0

    @classmethod
    def prior(cls, family: PSFFamily) -> "PSFShape":
        """Return the family's own start, with the terms that are always free."""
        terms = tuple(term for term in family.terms if not term.penalty)
        covariance = np.diag(family.free_in(terms) * family.spreads**2)
        return cls(family, family.start, terms, covariance, covariance)

    @property
    def cost(self) -> float:
        """What the shape must gain."""
        return self.family.prior(self.parameters)[0] + sum(term.penalty for term in self.terms)

    @property
    def is_plain(self) -> bool:
        """Whether it has no suspect term."""
        return not any(term.suspect for term in self.terms)

    def as_prior(self, family: PSFFamily) -> PSFFamily:
        """Return a `family` with the same terms, for other sources, that starts from this fit."""
        errors = np.sqrt(self.slack.diagonal())
        terms = tuple(
            Term({a: float(errors[a]) for a in term.spreads}) if term in self.terms else term
            for term in family.terms
        )
        return replace(
            family,
            terms=terms,
            start=self.parameters,
            nominal=family.start,
            n_sources=self.n_sources,
        )

    def width_error(self, x: float, y: float) -> float:
        """Return the standard error of the log width at a pixel."""
        slopes = _slopes(self.family, self.parameters, np.array([x]), np.array([y]))[:, 0, 0]
        return float(np.sqrt(slopes @ self.covariance @ slopes))


def with_shape(model: FieldModel, shape: PSFShape) -> FieldModel:
    """Give a model another PSF. Sources of fitted shape keep their size on the sky."""
    (old,) = model.datasets
    new = old.with_psf(shape.family.psf(shape.parameters))
    sources = model.sources.copy()
    change = (new.psf.at(*sources[:, [X, Y]].T) - old.psf.at(*sources[:, [X, Y]].T)).T
    shaped, sheared = sources[:, SHAPE] > POINT, sources[:, SHAPE] == ELLIPTICAL
    sources[shaped, LOG_WIDTH] = np.maximum(
        sources[shaped, LOG_WIDTH] - change[shaped, 0], np.log(NARROWEST)
    )
    sources[sheared, E1 : E2 + 1] -= change[sheared, 1:]
    return model.with_sources(sources).with_datasets(new)


def fit_shape(model: FieldModel, shape: PSFShape, *, choose: bool) -> tuple[FieldModel, PSFShape]:
    """Fit the PSF and the sources in turn, from the `shape` that the model has.

    A term is kept if it is worth its penalty, and a suspect one only if the fit may `choose`.
    """
    family = shape.family
    wings = any(WINGS in term.spreads for term in family.terms)
    # In a galaxy or a remnant the background takes in wings, and so a calibration's stand.
    wings &= family.law is None or not model.backgrounds[0].clumps.any()
    if not shape.terms and not choose:
        return model, shape
    if not shape.terms:
        # The usual case of a given PSF that is right ends here, and so it is made quick.
        refitted, screened = measure_calibrators(model, _MOST_SCREENED, wings=wings)
        if not len(screened) or _Mixture(shape, screened).agrees():
            return refitted, replace(shape, n_places=len(screened))
    pool = tuple(term for term in family.terms if choose or not term.suspect)
    for step in range(_MOST_STEPS):
        model, calibrators = measure_calibrators(model, _MOST_CALIBRATORS, wings=wings)
        if not len(calibrators):
            break
        mixture = _Mixture(shape, calibrators)
        old, shape = shape, mixture.best(pool) if step < 3 else mixture.fit(shape.terms)[0]
        if not np.array_equal(old.parameters, shape.parameters):
            model = with_shape(model, shape)
        if change(old, shape, (calibrators.x, calibrators.y)) < 1:
            break
    return model, shape


def first_fit(shape: PSFShape, calibrators: Calibrators) -> PSFShape:
    """Return the best shape for measurements that were made as offsets from `shape`."""
    return _Mixture(shape, calibrators).best(shape.family.terms)


def change(old: PSFShape, new: PSFShape, places: Any, spreads: Any = (0.0, 0.0, 0.0)) -> float:
    """Return the largest change of shape at some x and y, in units of one that does not matter.

    That is half of the fit's own error, or of the `spreads` of the modes of the PSF's error.
    """
    before, after = (each.family.shapes(each.parameters, *places) for each in (old, new))
    slopes = _slopes(new.family, new.parameters, *places)
    errors = np.sqrt(np.einsum("anc,ab,bnc->nc", slopes, new.covariance, slopes))
    least = np.maximum(np.repeat(spreads, [1, 2, 1]), new.heat * _SCATTER)
    return float(np.max(2 * np.abs(after - before) / np.hypot(errors, least), initial=0.0))


def _slopes(family: PSFFamily, parameters: FloatArray, x: FloatArray, y: FloatArray) -> FloatArray:
    """Return the derivatives of the four values at each pixel, by each parameter."""
    shapes = family.shapes(parameters + _STEP * np.eye(N_PARAMETERS + 1, N_PARAMETERS), x, y)
    return (shapes[:-1] - shapes[-1]) / _STEP


class _Mixture:
    """The likelihood of a family's parameters, given measurements made with one `shape`."""

    def __init__(self, shape: PSFShape, calibrators: Calibrators) -> None:
        self._shape, self._family, self._calibrators = shape, shape.family, calibrators
        self._places = calibrators.x, calibrators.y
        self._values = shape.family.shapes(shape.parameters, *self._places) + calibrators.offsets
        self._noise = np.linalg.inv(calibrators.information)
        self._log_volume = np.linalg.slogdet(self._precisions(1.0)[0])[1]

    def agrees(self) -> bool:
        """Say whether the measurements are mostly of the PSF, and no term could gain enough."""
        family, parameters, precisions = self._family, self._shape.parameters, self._precisions(1.0)
        free = family.free_in(family.terms)
        score, information = self._slope(parameters, precisions)
        gain = score[free] @ np.linalg.solve(information[np.ix_(free, free)], score[free])
        of_psf = self._accounts(parameters, precisions)[1][0]
        return bool(gain < min(term.penalty for term in family.terms) and of_psf.mean() > 0.6)

    def best(self, pool: tuple[Term, ...]) -> PSFShape:
        """Fit with a `pool` of terms and with the present ones, then drop those that do not pay."""
        trials = [self.fit(self._shape.terms)]
        for start in self._far_starts():
            trials += [self.fit(pool, start, _COOLING)]
        best = min(trials[1:], key=lambda trial: trial[1])
        while optional := [term for term in best[0].terms if term.penalty]:
            trials.append(best)
            fewer = [tuple(each for each in best[0].terms if each is not term) for term in optional]
            best = min(
                (self.fit(terms, best[0].parameters, (best[0].heat,)) for terms in fewer),
                key=lambda t: t[1],
            )
            if best[1] > min(cost for _, cost in trials) + _OTHER:
                break
        return min([*trials, best], key=lambda trial: trial[1])[0]

    def fit(
        self,
        terms: tuple[Term, ...],
        start: FloatArray | None = None,
        cooling: tuple[float, ...] = (),
    ) -> tuple[PSFShape, float]:
        """Return the best shape with some terms free, and its whole cost."""
        family, free = self._family, self._family.free_in(terms)
        low, high = (np.where(free, bound, family.start) for bound in family.bounds)
        values = np.clip(self._shape.parameters if start is None else start, low, high)
        stages = []
        for heat in cooling or (self._shape.heat,):
            precisions = self._precisions(heat)

            def cost(values: FloatArray, precisions: FloatArray = precisions) -> float:
                return self._accounts(values, precisions)[0] + family.prior(values)[0]

            def slope(values: FloatArray, precisions: FloatArray = precisions) -> tuple:
                return self._slope(values, precisions)

            stride = np.where(np.arange(N_PARAMETERS) == GROWTH, np.inf, 0.5)
            tolerance = 0.3 if heat > 1 else 0.02
            values = minimise(
                cost, slope, values, low, high, 25, tolerance=tolerance, stride=stride
            )[0]
            stages.append((cost(values) + _LOOSER * (heat > 1), heat, values, precisions))
        total, heat, values, precisions = min(stages, key=lambda stage: stage[0])
        shape = replace(self._described(values, terms, precisions), heat=heat)
        return shape, total + sum(term.penalty for term in terms)

    def _far_starts(self) -> list[FloatArray]:
        """Return the present parameters, and the same moved to the narrower measurements."""
        narrow = self._shape.parameters.copy()
        shift = np.quantile(self._calibrators.offsets[:, 0], 0.2, method="lower")
        narrow[SCALE] += shift
        return [self._shape.parameters, narrow][: 1 + (abs(shift) > 0.15)]

    def _precisions(self, heat: float) -> FloatArray:
        """Return the inverse covariances of the measurements, and the same with the width free."""
        of_psf = np.linalg.inv(self._noise + (heat * _SCATTER) ** 2 * np.eye(4))
        width = of_psf[:, :, :1]
        return np.array([of_psf, of_psf - width * width.transpose(0, 2, 1) / of_psf[:, :1, :1]])

    def _accounts(
        self, parameters: FloatArray, precisions: FloatArray
    ) -> tuple[float, FloatArray, FloatArray]:
        """Return -2 ln L, the chances that each is of the PSF or wider, and the residuals."""
        residuals = self._values - self._family.shapes(parameters, *self._places)
        costs = np.einsum("na,knab,nb->kn", residuals, precisions, residuals)
        # A smooth step, in standard deviations, from the one cost to the other.
        narrower = 0.5 - 0.5 * np.tanh(residuals[:, 0] * np.sqrt(precisions[0, :, 0, 0]))
        # A greater scatter spreads the likelihood thinner.
        costs += self._log_volume - np.linalg.slogdet(precisions[0])[1]
        costs[1] += _WIDER + NARROW_PENALTY * narrower
        costs = np.vstack([costs, _OTHER + (_NARROWER - _OTHER) * narrower])
        each = -2 * np.logaddexp.reduce(-costs / 2)
        return float(each.sum()), np.exp((each - costs[:2]) / 2), residuals

    def _slope(
        self, parameters: FloatArray, precisions: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        _, chances, residuals = self._accounts(parameters, precisions)
        slopes = _slopes(self._family, parameters, *self._places)
        weighted = np.einsum("pna,kn,knab->pnb", slopes, chances, precisions).reshape(
            N_PARAMETERS, -1
        )
        prior = self._family.prior(parameters)[1]
        score = weighted @ residuals.ravel() - prior * (parameters - self._family.start)
        return score, weighted @ slopes.reshape(N_PARAMETERS, -1).T + np.diag(prior)

    def _described(
        self, parameters: FloatArray, terms: tuple[Term, ...], precisions: FloatArray
    ) -> PSFShape:
        family, calibrators, free = self._family, self._calibrators, self._family.free_in(terms)
        chances = self._accounts(parameters, precisions)[1]
        slopes = _slopes(family, parameters, *self._places) * free[:, None, None]
        weighted = np.einsum("pna,kn,knab->pnb", slopes, chances, precisions)
        prior = np.diag(family.prior(parameters)[1])
        inverse = invert_information(np.einsum("pna,qna->pq", weighted, slopes) + prior)
        # The scatter sets the weights, but only the photons' noise is an error of this field's PSF.
        noise = np.einsum("pna,nab,qnb->pq", weighted, self._noise, weighted) + prior * free
        covariance = inverse @ noise @ inverse
        used, weights = chances[0] > 0.5, chances[0] * calibrators.flux + 1e-99
        by_flux = np.einsum("pna,na,n->p", slopes, calibrators.by_shape, weights) / weights.sum()
        place = calibrators.x[weights.argmax()], calibrators.y[weights.argmax()]
        shear = (
            family.shapes(parameters, *self._places) - family.shapes(family.start, *self._places)
        )[:, 1:3]
        shown = np.einsum("na,nab,nb->n", shear, precisions[0][:, 1:3, 1:3], shear)
        return PSFShape(
            family,
            parameters,
            terms,
            covariance,
            inverse * np.outer(free, free),
            int(used.sum()),
            int(calibrators.n_sources[used].sum()),
            float(np.sqrt(by_flux @ covariance @ by_flux)),
            (float(place[0]), float(place[1])),
            int(np.count_nonzero(used & (shown > _CLEAR_SIGMAS**2))),
        )
