"""Regular vines: structures, and the copulas that pairs make on them."""

from ._structure import MAX_DIM, VineStructure
from ._trees import Edge
from ._vine import Vine

__all__ = ["MAX_DIM", "Edge", "Vine", "VineStructure"]
