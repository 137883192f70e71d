import pytest

from magain.cli import deconvolve, progress, psf


@pytest.fixture(autouse=True)
def without_pictures(monkeypatch):
    """Drawing takes longer than these fits, so it is left to test_pictures.py."""
    for subcommand in deconvolve, psf:
        monkeypatch.setattr(subcommand, "write_pictures", lambda *_, **__: [])


@pytest.fixture(autouse=True)
def without_progress_lines(monkeypatch, request):
    """On a slow machine a fit would log its progress, among the messages that tests compare."""
    if "a_log_gets" not in request.node.name:
        monkeypatch.setattr(progress, "_LOG_EVERY", float("inf"))
