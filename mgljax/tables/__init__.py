"""From files, data frames and formulas to arrays."""

from ..formulas._splines import ns
from ._files import read_table

__all__ = ["ns", "read_table"]
