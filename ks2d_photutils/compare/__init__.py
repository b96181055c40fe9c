"""Other source finders, simulated scenes, and the scores that compare them with ours."""

from .scenes import Scene, make_scene, simulate_scene
from .scores import Score, score

__all__ = ["Scene", "Score", "make_scene", "score", "simulate_scene"]
