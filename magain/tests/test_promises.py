"""Programs written against a release keep working, and the files that it wrote keep opening.

Each folder of ``released`` lists a release's public surface, and holds files that it wrote with the
sum of every array in them. Never write one again: users hold files like them.
"""

import inspect
import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Table
from astropy.time import Time
from scipy import sparse

from magain import MCSPSFResult, MCSResult, SourceFlag
from magain.cli import main

RELEASES = sorted((Path(__file__).parent / "released").iterdir())
FILES = [path for release in RELEASES for path in sorted(release.glob("*.fits.gz"))]


def parameters(name):
    return inspect.signature(pkgutil.resolve_name(name)).parameters


def still_holds(fact, help_of):
    if match := re.fullmatch(r"(\w+) = (\d+)", fact):
        return SourceFlag[match[1]] == int(match[2])
    if match := re.fullmatch(r"magain (\w+) (--\S+)", fact):
        return bool(re.search(rf"^  (-\w.*, )?{match[2]}(?![\w-])", help_of[match[1]], re.M))
    if match := re.fullmatch(r"(\S+): (\w+) is argument (\d+)", fact):
        found = list(parameters(match[1]).values())[int(match[3])]
        return found.name == match[2] and found.kind is found.POSITIONAL_OR_KEYWORD
    if match := re.fullmatch(r"(\S+)\((\w+)(=\.\.\.)?\)", fact):
        found = parameters(match[1])[match[2]]
        return not match[3] or found.default is not found.empty
    pkgutil.resolve_name(fact)
    return True


@pytest.fixture
def help_of(capsys):
    texts = {}
    for command in "deconvolve", "psf", "completeness", "demo":
        with pytest.raises(SystemExit):
            main([command, "--help"])
        texts[command] = capsys.readouterr().out
    return texts


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_public_surface_stays(release, help_of):
    facts = (release / "surface.txt").read_text().splitlines()
    assert len(facts) > 200
    assert [fact for fact in facts if not still_holds(fact, help_of)] == []


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_no_argument_has_become_required(release):
    facts = (release / "surface.txt").read_text().splitlines()
    for name in {fact.partition("(")[0] for fact in facts if "(" in fact}:
        required = (each.name for each in parameters(name).values() if each.default is each.empty)
        assert [each for each in required if f"{name}({each})" not in facts] == []


@pytest.mark.parametrize(
    "fact", ["POOR_FIT = 3", "magain psf --sta", "magain.read_psf: hdu is argument 1"]
)
def test_a_broken_promise_is_noticed(fact, help_of):
    assert not still_holds(fact, help_of)


def look_up(value, key):
    """Give the array that a key such as ``catalog.x_fit`` or ``model.1`` names."""
    for step in key.split("."):
        if isinstance(value, Table | list | tuple):
            value = value[int(step) if step.isdigit() else step]
        else:
            value = getattr(value, step)
    if isinstance(value, Time):
        return value.mjd
    if sparse.issparse(value):
        return value.toarray()
    if isinstance(value, NDData) or key.startswith("psf.") or key == "psf":
        return value.data
    return value.flux if key == "draws" else value


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_opens_whole(path):
    expected = json.loads((path.parent / "contents.json").read_text())[path.stem]
    result = (MCSPSFResult if path.stem == "psf.fits" else MCSResult).read(path)
    sums = {key: np.nansum(np.asarray(look_up(result, key), float)) for key in expected}
    assert sums == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_released_file_is_shown_and_written_again(path, tmp_path):
    kind = MCSPSFResult if path.stem == "psf.fits" else MCSResult
    kind.read(path).write(tmp_path / "again.fits")
    result = kind.read(tmp_path / "again.fits")
    assert np.isnan([result.normalization_err, result.normalization_radius]).all()
    assert "nan" not in str(result).split("Notes")[0]
