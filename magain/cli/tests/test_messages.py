import pytest

from magain.cli.messages import printable, respell


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("`hdu` must be a number.", "--psf-hdu must be a number."),
        ("hdu must be a number.", "--psf-hdu must be a number."),
        ("Choose with `hdu=`.", "Choose with --psf-hdu."),
        ("Pass `hdu=2` or hdu=3.", "Pass --psf-hdu 2 or --psf-hdu 3."),
        ("Choose with hdu=, or hdu=...", "Choose with --psf-hdu, or --psf-hdu"),
        ("The hdu of 'a/hdu=1.fits' lacks `x`.", "The hdu of 'a/hdu=1.fits' lacks `x`."),
    ],
)
def test_arguments_become_options(message, expected):
    assert respell(message, {"hdu": "--psf-hdu"}) == expected


def test_header_text_cannot_steer_the_terminal():
    assert printable("Å\n b\x1b[2J") == "Å b?[2J"
