"""The tables and figures of Metchev & Grindlay (2002), regenerated from simulated photons."""

from .report import reproduce

__all__ = ["reproduce"]
