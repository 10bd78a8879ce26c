"""This folder builds the model that a TOML file describes. Nothing in such a file is ever run.

``_section`` reads the file's tables, and words every mistake by its key. ``_laws`` makes a line's law of one table, and
``_copula`` the copula of another. ``_model`` puts them together. They stand among the results because a line may be a
saved fit.
"""
