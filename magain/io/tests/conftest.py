import pytest
from astropy.io import fits


@pytest.fixture
def save(tmp_path):
    def save(*extensions, data=None, name="frame.fits", **cards):
        primary = fits.PrimaryHDU(data)
        primary.header.update(
            {f"HIERARCH {key}" if "." in key else key: value for key, value in cards.items()}
        )
        fits.HDUList([primary, *extensions]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save
