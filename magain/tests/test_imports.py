import subprocess
import sys

import pytest

import magain

DASK = {"dask", "distributed"}
HEAVY = {"astropy", "matplotlib", "numba", "numpy", "photutils", "regions", "scipy", *DASK}


def modules_loaded_by(*arguments):
    """The modules that a fresh interpreter imports when given these arguments."""
    command = [sys.executable, "-X", "importtime", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


@pytest.mark.parametrize(
    "arguments",
    [
        ("-c", "import magain"),
        ("-m", "magain", "--help"),
        ("-m", "magain", "--version"),
        ("-m", "magain", "demo", "--help"),
        ("-m", "magain", "deconvolve", "--help"),
    ],
    ids=" ".join,
)
def test_start_up_loads_nothing_heavy(arguments):
    loaded = modules_loaded_by(*arguments)
    assert "magain" in loaded
    assert not loaded & HEAVY


def test_local_workers_need_no_dask():
    loaded = modules_loaded_by("-c", "from magain.parallel import workers as w; w.parse_workers(2)")
    assert "magain.parallel.workers" in loaded
    assert not loaded & DASK


def test_simulator_shares_no_code_with_the_solver():
    loaded = modules_loaded_by("-c", "import magain.datasets")
    assert "magain.datasets" in loaded
    assert "magain.solver" not in loaded


@pytest.mark.parametrize("name", magain.__all__)
def test_every_export_resolves(name):
    assert getattr(magain, name).__name__ == name
    assert name in dir(magain)


def test_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'Deconvolver'"):
        _ = magain.Deconvolver
