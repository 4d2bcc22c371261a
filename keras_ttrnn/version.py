"""The version, apart from the package's imports."""

__version__ = "0.2.0"
