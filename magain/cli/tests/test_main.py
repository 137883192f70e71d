import re
from unittest.mock import Mock

import pytest

from magain import InputError
from magain.cli import demo, main


@pytest.mark.parametrize(
    ("argv", "pattern"),
    [
        (["--help"], r"demo\s+deconvolve"),
        (["--version"], r"^magain \d+\.\d+"),
        (["demo", "--help"], "--overwrite"),
    ],
)
def test_help_and_version(argv, pattern, capsys):
    with pytest.raises(SystemExit) as stop:
        main(argv)
    assert stop.value.code == 0
    assert re.search(pattern, capsys.readouterr().out)


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        ([], "COMMAND"),
        (["sharpen"], "sharpen"),
        (["demo"], "--output"),
        (["demo", "-o", "out", "--fast"], "--fast"),
    ],
)
def test_usage_error_is_one_line(argv, cause, capsys):
    with pytest.raises(SystemExit) as stop:
        main(argv)
    assert stop.value.code == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


@pytest.mark.parametrize(
    ("failure", "status", "message"),
    [
        (InputError("The PSF\nhas no flux."), 1, "magain: error: The PSF has no flux.\n"),
        (OSError("No space left"), 1, "magain: error: No space left\n"),
        (KeyboardInterrupt(), 130, "magain: interrupted\n"),
    ],
)
def test_failure_is_one_line(failure, status, message, monkeypatch, capsys):
    monkeypatch.setattr(demo, "run", Mock(side_effect=failure))
    assert main(["demo", "-o", "out"]) == status
    assert capsys.readouterr().err == message
