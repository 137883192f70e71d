import pytest

from magain.cli import deconvolve, psf


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """Drawing takes longer than these fits, so it is left to test_pictures.py."""
    for subcommand in deconvolve, psf:
        monkeypatch.setattr(subcommand, "write_pictures", lambda *_, **__: [])
