"""This folder chooses a copula family, or a margin's law, by AIC or BIC.

``_candidates`` says which families are worth fitting, and ``_racing`` fits them side by side, giving up those that
cannot win. ``_screening`` spares it the costly ones. ``_criteria`` ranks the estimates, and ``_prior`` says what the
default choice of a family adds to AIC. ``_families`` puts those steps together, and ``_margins`` does the same for the
laws of one column.
"""
