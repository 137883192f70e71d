import numpy as np
import pytest
from photutils.psf import CircularGaussianPRF

from magain import MCSPSFBuilder
from magain.psf.tests.fields import lattice, light, peak_error, rows_at
from magain.tests.scenes import as_frame, draw

PLACES, SHAPE = lattice(4, 4, spacing=22)
IMPOSTORS = {"galaxy": 1, "double": 7, "cosmic ray": 8, "saturated": 14}
STARS = np.delete(PLACES, list(IMPOSTORS.values()), axis=0)


@pytest.fixture(scope="module")
def result():
    galaxy, double, ray, saturated = PLACES[list(IMPOSTORS.values())]
    pair = [[double[0] + side, double[1], 8e3] for side in (-1.2, 1.2)]
    image = draw([*STARS, *pair, [*saturated[:2], 2e5]], SHAPE)
    image += light(CircularGaussianPRF(fwhm=5.5), SHAPE, *galaxy[:2], 3e4)
    image[round(ray[1]), round(ray[0]) : round(ray[0]) + 2] += 1500, 900
    return MCSPSFBuilder()(as_frame(np.minimum(image, 4000)))


@pytest.mark.parametrize("reason", IMPOSTORS)
def test_impostor_is_rejected_for_the_right_reason(result, reason):
    assert list(rows_at(result.stars, PLACES[[IMPOSTORS[reason]]])["status"]) == [reason]


def test_impostors_spoil_nothing(result):
    assert set(rows_at(result.stars, STARS)["status"]) == {"used"}
    assert peak_error(result.psf) < 0.01
