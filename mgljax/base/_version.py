"""The version, apart from the package's front, which every folder lies behind."""

__version__ = "0.2.0"
