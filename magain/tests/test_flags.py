import pytest
from photutils.psf import PSF_FLAGS

from magain import SourceFlag


@pytest.mark.filterwarnings("ignore:The .* attribute was deprecated in version 3.1")
def test_low_bits_are_those_of_photutils():
    assert {flag: flag.value for flag in SourceFlag if flag < 1 << 16} == {
        SourceFlag.INCOMPLETE_CORE: PSF_FLAGS.N_PIXELS_FIT_PARTIAL,
        SourceFlag.OUTSIDE_IMAGE: PSF_FLAGS.OUTSIDE_BOUNDS,
        SourceFlag.NEGATIVE_FLUX: PSF_FLAGS.NEGATIVE_FLUX,
        SourceFlag.NOT_CONVERGED: PSF_FLAGS.NO_CONVERGENCE,
        SourceFlag.NO_COVARIANCE: PSF_FLAGS.NO_COVARIANCE,
        SourceFlag.NO_OVERLAP: PSF_FLAGS.NO_OVERLAP,
        SourceFlag.FULLY_MASKED: PSF_FLAGS.FULLY_MASKED,
        SourceFlag.NON_FINITE_POSITION: PSF_FLAGS.NON_FINITE_POSITION,
    }


def test_a_combination_describes_each_of_its_bits():
    assert all(flag.description for flag in SourceFlag)
    first, second = SourceFlag.NEGATIVE_FLUX, SourceFlag.POOR_FIT
    assert (first | second).description == f"{first.description} {second.description}"
    assert SourceFlag(0).description == ""
