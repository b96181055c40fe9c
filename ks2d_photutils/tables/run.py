"""One call's analysis, and what is worked out from it on demand."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Integral

import numpy as np
from astropy.table import QTable

from .._typing import BoolArray, FloatArray, IntArray
from ..data.observation import Observation
from ..data.plane import on_any_grid
from ..diagnostics.goodness import FieldTest, field_test
from ..diagnostics.marks import source_marks
from ..diagnostics.steps import step_table
from ..errors import InputError
from ..fitting.likelihood import LEAST_EXPOSED
from ..flags import SourceFlag
from ..search.engine import solve
from ..search.exposures import Exposure
from ..search.result import Analysis
from ..search.settings import Settings
from .fluxes import Counts
from .no_data import with_unmeasured
from .photometry import model_images
from .sources import source_table

_CLEAR = 5.0  # standard deviations, at which a source's wings alone have measured it


class Run:
    """An analysis and its table, `found`, whose rows are the model's in some `order`.

    The user's `table` has those rows where it is `fitted`, and NaN rows for any other positions.
    """

    def __init__(self, analysis: Analysis, *, brightest_first: bool) -> None:
        self.analysis, self.counts = analysis, Counts.of(analysis)
        self.marks, self.clock = source_marks(analysis, self.counts.scales)
        flux = self.counts.estimate().value
        self.order = np.argsort(-flux, kind="stable") if brightest_first else np.arange(len(flux))
        self.found = source_table(self.counts, self.marks, self.order)
        self.table, self.fitted = self.found.copy(), np.ones(len(flux), bool)
        self._images: dict[int, tuple[FloatArray, FloatArray]] = {}

    @classmethod
    def of(
        cls,
        observations: Sequence[Observation],
        settings: Sequence[Settings],
        listed: FloatArray | None,
        search: bool,
        hold_positions: bool = False,
    ) -> "Run":
        """Search some files, from any `listed` positions; or measure those, in their order."""
        if listed is None or search:
            return cls(solve(observations, settings, start=listed), brightest_first=True)
        fitted = on_any_grid(observations, listed)
        analysis = solve(
            observations,
            settings,
            start=listed[fitted],
            search=False,
            hold_positions=hold_positions,
        )
        run = cls(analysis, brightest_first=False)
        run.table, run.fitted = (
            with_unmeasured(run.found, listed, fitted, run.seen, observations[0]),
            fitted,
        )
        return run

    @property
    def rows(self) -> IntArray:
        """The model's source in each row of `table`; -1 where nothing was measured."""
        rows = np.full(len(self.table), -1)
        rows[self.fitted] = self.order
        return np.where(self.table["flags"] & SourceFlag.NO_DATA, -1, rows)

    @property
    def ids(self) -> np.ndarray:
        """The id of each of the model's sources."""
        return np.asarray(self.found["id"])[np.argsort(self.order)]

    @property
    def exposure(self) -> Exposure:
        """The one exposure, for the paper's tests, which know of no more."""
        if len(self.analysis.exposures) > 1:
            raise InputError(
                "This K-S analysis is of one image, but several files or bands were fitted. "
                "Fit one file, with bands='none', from the joint table as init_params."
            )
        return self.analysis.exposures[0]

    @property
    def first(self) -> Exposure:
        """The first exposure, with the data of its whole file."""
        return replace(self.analysis.exposures[0], observation=self.analysis.observations[0])

    @property
    def seen(self) -> BoolArray:
        """Which of the model's sources the data tell of."""
        exposed = self.counts.coverage.max(axis=1) >= LEAST_EXPOSED
        return exposed | (self.analysis.measurements.significance > _CLEAR)

    def observation(self, file: int) -> Observation:
        """Return the data of a file, counted from 1."""
        files = self.analysis.observations
        if not (isinstance(file, Integral) and 1 <= file <= len(files)):
            raise InputError(f"file is {file!r}. Give a number from 1 to {len(files)}.")
        return files[file - 1]

    def images(self, file: int) -> tuple[FloatArray, FloatArray]:
        """Return the sources alone and the whole model, in the pixels of a file counted from 0."""
        if file not in self._images:
            own = (each for each in self.analysis.exposures if each.file == file)
            (sources, whole), *others = map(model_images, own)
            for more in others:
                sources, whole = sources + more[0], whole + more[1]
            self._images[file] = sources, whole
        return self._images[file]

    @cached_property
    def steps(self) -> QTable:
        """The K-S test of the best fit with each number of sources."""
        return step_table(self.exposure, self.analysis.measurements)

    @cached_property
    def tests(self) -> list[FieldTest]:
        """The K-S test of each whole exposure."""
        return [field_test(view) for view in self.analysis.exposures]

    @cached_property
    def ks(self) -> FieldTest:
        """The worst of those tests, with the chance that any of so many is as bad."""
        tests = [each for each in self.tests if np.isfinite(each.pvalue)] or self.tests
        worst = min(tests, key=lambda each: (each.pvalue, -each.z))
        if len(tests) == 1:
            return worst
        return replace(worst, pvalue=1 - (1 - worst.pvalue) ** len(tests))
