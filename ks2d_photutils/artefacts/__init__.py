"""What the instrument added to an image or took from it, recognised before the search."""

from .chips import Chips
from .recognise import recognise
from .record import Artefacts

__all__ = ["Artefacts", "Chips", "recognise"]
