"""Pictures of results, with Matplotlib (the ``cli`` extra).

Each function returns its figure. It makes a new pyplot figure unless it is given one to draw in.
Signals are drawn as curves, volumes as the plane through the result, and complex samples as
their modulus. Arrays may be on any device.
"""

from gpuncc.plot._field import displacement
from gpuncc.plot._match import match
from gpuncc.plot._stabilize import stabilize
from gpuncc.plot._track import track

__all__ = ["displacement", "match", "stabilize", "track"]
