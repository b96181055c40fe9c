"""The best setting of a baseline, chosen with the truth in hand."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import TypeVar

import numpy as np
from scipy import ndimage

from ..._typing import FloatArray
from ...errors import InputError
from ..scenes import Scene
from ..scores import positions_of, score
from .base import Baseline, CountsImage

B = TypeVar("B", bound=Baseline)


def tune_baseline(finder: B, scenes: Scene | Iterable[Scene]) -> B:
    """Return a baseline at the setting of its grid that does best on simulated scenes.

    The best setting has the highest sum of the mean F1 and the share of exact fields, with
    matches made within half the FWHM. Of equally good settings, the one whose neighbours on the
    grid do best is taken, since it is the likeliest to hold on new fields.

    Parameters
    ----------
    finder : Baseline
        Any of the baseline finders. Its ``grid`` lists the settings to try.
    scenes : Scene or iterable of Scene
        The fields to tune on. A score on these same fields flatters the finder.

    Returns
    -------
    Baseline
        A new finder of the same class and FWHM.
    """
    if not isinstance(finder, Baseline):
        raise InputError(f"Only baselines can be tuned, not {finder!r}. See default_baselines.")
    grid = finder.grid
    trials = [
        replace(finder, **dict(zip(grid, values, strict=True)))
        for values in product(*grid.values())
    ]
    merits = [
        _merits(trials, scene) for scene in ([scenes] if isinstance(scenes, Scene) else scenes)
    ]
    if not merits:
        raise InputError("There are no scenes to tune on. Give at least one from make_scene.")
    merit = np.mean(merits, axis=0).reshape([len(values) for values in grid.values()])
    around = ndimage.gaussian_filter(merit, 1.0, mode="nearest")
    return trials[np.argmax(np.where(merit > merit.max() - 1e-9, around, -1))]


def _merits(trials: list[B], scene: Scene) -> FloatArray:
    lowest = min(trial.threshold for trial in trials)
    image = CountsImage(scene.counts, trials[0].fwhm, lowest_threshold=lowest)
    truth = positions_of(scene.truth)
    known: dict[bytes, float] = {}
    merits = []
    for trial in trials:
        found = trial._detect(image)[:, :2]
        key = found.tobytes()
        if key not in known:
            result = score(found, truth, scene.fwhm / 2)
            known[key] = result.f1 + result.exact
        merits.append(known[key])
    return np.array(merits)
