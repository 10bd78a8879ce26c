"""Compiling, caching and running kernels over rows. Nothing here knows a law."""
