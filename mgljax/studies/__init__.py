"""This package runs Monte Carlo studies: it simulates data sets from a copula, fits each, and summarises the errors.

``_study`` has the entry points. They check each design into a ``Cell``, and a ``Run`` sends its replicates in chunks to
the compiled ``_fused_step``, which draws and fits without leaving the device. ``_retries`` finishes the few that need
more, ``_checkpoint`` keeps them on disk, and ``_results`` holds what the user gets.
"""

from ._monte_carlo import monte_carlo
from ._monte_carlo_result import MonteCarlo
from ._results import Study, StudyGrid
from ._study import paper_study, study

__all__ = ["MonteCarlo", "Study", "StudyGrid", "monte_carlo", "paper_study", "study"]
