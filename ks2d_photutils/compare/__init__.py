"""Other source finders, simulated scenes, and the scores that compare them with ours."""

from .comparison import Comparison, compare_finders, run_comparison
from .scenes import Scene, make_scene, simulate_scene
from .scores import Score, score

__all__ = [
    "Comparison",
    "Scene",
    "Score",
    "compare_finders",
    "make_scene",
    "run_comparison",
    "score",
    "simulate_scene",
]
