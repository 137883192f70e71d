"""A JSON document as a FITS extension."""

import json
from typing import Any

import numpy as np
from astropy.io import fits

from magain.io.products import layout
from magain.io.products.spelling import to_json


def document_to_hdu(document: dict[str, Any]) -> fits.BinTableHDU:
    """Return a table with a row for each byte."""
    text = np.frombuffer(to_json(document).encode(), dtype=np.uint8)
    return fits.BinTableHDU.from_columns(
        [fits.Column("JSON", "B", array=text)], name=layout.METADATA
    )


def document_from_hdu(hdu: fits.BinTableHDU) -> dict[str, Any]:
    """Undo `document_to_hdu`."""
    return json.loads(hdu.data["JSON"].tobytes())
