"""Copulas, margins and joint models as likelihoods of independent rows."""
