"""This folder maximises any likelihood of independent rows, and gives its scores and covariances.

It knows no copula and no margin: ``likelihoods/`` presents those as a ``RowLikelihood``. Start with ``_problem.py``,
which says what goes in and what comes out, and ``_newton.py``, which holds the one Newton step. That step has three
drivers.

- One data set, on the host: ``_maximum_likelihood.py``, with ``_host_objective.py``. Penalised fits go on through
  ``_smoothing.py``, and fits with flat directions through ``_vanishing_ridge.py``.
- Many small fits without covariates, on the host and in step with each other: ``_lockstep.py``.
- Batches and studies, as one compiled program: ``_batches.py`` and ``_fused.py``, with ``_fused_objective.py``.

Fixed coefficients leave a problem on the host through ``_restriction.py``.

Scores, sandwich covariances and the bootstrap are separate steps over a finished fit, in ``_covariance.py`` and
``_bootstrap.py``.
"""
