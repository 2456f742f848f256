"""A Clos of Linux network namespaces, with kernel ECMP, real TCP and the real agent."""

from dropvote.lab.clos import Shape
from dropvote.lab.lab import Lab
from dropvote.lab.traffic import Load

__all__ = ["Lab", "Load", "Shape"]
