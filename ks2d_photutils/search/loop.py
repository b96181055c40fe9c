"""The one loop that every method runs: propose, fit, test, keep or stop."""

from collections.abc import Callable, Iterator
from typing import Protocol, TypeVar

Proposal = TypeVar("Proposal")
Trial = TypeVar("Trial")


class Method(Protocol[Proposal, Trial]):
    """The parts of a search."""

    def propose(self) -> Iterator[Proposal]:
        """Yield changes to try, each after the last was kept or not. The search ends with them."""

    def fit(self, proposal: Proposal) -> Trial:
        """Fit the sources with the change made."""

    def test(self, trial: Trial) -> bool:
        """Say whether the data call for the change."""

    def keep(self, trial: Trial) -> None:
        """Make the change."""


def search(method: Method[Proposal, Trial], progress: Callable[[], object]) -> None:
    """Run a method to its end, calling `progress` after each trial."""
    for proposal in method.propose():
        trial = method.fit(proposal)
        if method.test(trial):
            method.keep(trial)
        progress()
