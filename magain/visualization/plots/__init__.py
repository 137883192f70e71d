"""Pictures of results, reached through their ``plot`` methods."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib, which cannot be imported. Install it: pip install matplotlib",
        name="matplotlib",
    ) from error
