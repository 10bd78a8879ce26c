"""This package runs Monte Carlo experiments: a user's own function, or a study that simulates from a model and fits it.

There is one runner, ``_run``, which collects the replicates of a ``Job`` and keeps them in a ``_checkpoint``.

- ``monte_carlo`` makes a ``_function_job``. That is compiled (``_traced_function``) or runs on the host
  (``_host_job``), and a checkpoint knows it by its ``_fingerprint``.
- ``study`` checks its arguments into a ``_design``, which has a job for each size and each model that is fitted. A
  single copula is a ``_cell``, which the ``_fused_step`` draws and fits without leaving the device. For any other
  design, the host draws ``_data_sets`` and fits the ``_candidates``.
"""

from typing import TYPE_CHECKING

from ..base._lazy import load_on_first_use

if TYPE_CHECKING:
    from ._monte_carlo import monte_carlo
    from ._monte_carlo_result import MonteCarlo
    from ._results import Study, StudyGrid
    from ._study import paper_study, study
else:
    __getattr__, __dir__ = load_on_first_use(
        __name__,
        {
            "._monte_carlo": ["monte_carlo"],
            "._monte_carlo_result": ["MonteCarlo"],
            "._results": ["Study", "StudyGrid"],
            "._study": ["paper_study", "study"],
        },
    )

__all__ = ["MonteCarlo", "Study", "StudyGrid", "monte_carlo", "paper_study", "study"]
