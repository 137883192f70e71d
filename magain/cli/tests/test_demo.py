import io
from contextlib import redirect_stdout

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

from magain.cli import main
from magain.datasets import make_blended_field


@pytest.fixture(scope="module")
def demo_run(tmp_path_factory):
    """The folder and the printed text of a demo that overwrites an earlier run."""
    folder = tmp_path_factory.mktemp("demo")
    for name in ("catalog.ecsv", "result.fits"):
        (folder / name).write_text("earlier")
    with redirect_stdout(io.StringIO()) as printed:
        assert main(["demo", "-o", str(folder), "--overwrite"]) == 0
    return folder, printed.getvalue()


def test_catalog_holds_every_star_within_its_errors(demo_run):
    folder, _ = demo_run
    field = make_blended_field()
    catalog = QTable.read(folder / "catalog.ecsv")
    comparison = field.compare(catalog)
    assert len(catalog) == len(field.truth) == len(comparison)
    deviation = (comparison["flux_fit"] - comparison["flux_true"]) / comparison["flux_err"]
    assert np.abs(deviation).max() < 4
    assert np.median(catalog["flux_err"] / catalog["flux_fit"]) < 0.05


def test_result_file_is_valid_fits_with_images(demo_run):
    folder, _ = demo_run
    ny, nx = make_blended_field().frame.shape
    with fits.open(folder / "result.fits") as hdus:
        hdus.verify("exception")
        assert {(ny, nx), (2 * ny, 2 * nx)} <= {hdu.shape for hdu in hdus if hdu.is_image}


def test_report_sets_each_fit_beside_its_truth(demo_run):
    folder, printed = demo_run
    lines = [line.split() for line in printed.splitlines()]
    for row in make_blended_field().compare(QTable.read(folder / "catalog.ecsv")):
        fluxes = [f"{row[name]:.0f}" for name in ("flux_true", "flux_fit", "flux_err")]
        assert fluxes in [line[-3:] for line in lines]
    assert "Found 16 of 16 stars, and 0 false." in printed
    assert "did not converge" not in printed
    assert str(folder / "result.fits") in printed


@pytest.mark.parametrize("name", ["catalog.ecsv", "result.fits"])
def test_existing_product_stops_the_demo_before_any_work(name, tmp_path, capsys):
    (tmp_path / name).write_text("earlier")
    assert main(["demo", "-o", str(tmp_path)]) == 1
    captured = capsys.readouterr()
    assert captured.out == ""
    (line,) = captured.err.splitlines()
    assert name in line
    assert "--overwrite" in line
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
