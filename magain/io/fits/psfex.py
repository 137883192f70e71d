"""PSFEx's models: a polynomial in the position, with an image for each term.

The format is in the appendix of the PSFEx manual.
"""

import re
from itertools import product

import numpy as np
from astropy.io import fits

from magain.exceptions import InputError
from magain.io.fits.file import HDUKey
from magain.io.fits.header import number
from magain.solver.problem import Array

_NODES_PER_DEGREE = 3  # between which straight lines follow a parabola to 3% of its rise


def find_psfex(hdus: fits.HDUList, name: str, hdu: HDUKey | None) -> fits.BinTableHDU | None:
    """Return the chosen model, if the file has any. A mosaic's has one for each chip."""
    tables = {
        str(index): each
        for index, each in enumerate(hdus)
        if isinstance(each, fits.BinTableHDU) and "PSF_MASK" in map(str.upper, each.columns.names)
    }
    key = str(hdu).strip().upper()
    if len(tables) == 1 and key in ("NONE", "PSF_DATA"):
        return next(iter(tables.values()))
    if key in tables or not tables or (hdu is not None and any(each.shape for each in hdus[:1])):
        return tables.get(key)
    raise InputError(
        f"'{name}' has PSFEx models in the HDUs {', '.join(tables)}. Choose one with hdu=."
    )


def evaluate_psfex(table: fits.BinTableHDU, name: str) -> tuple[Array, Array, float]:
    """Return images of odd size, the 0-based ``(x, y)`` of each, and their samples to a pixel.

    A sample is the share of the flux that a whole pixel centred there would read.
    """
    header, step = table.header, number(table.header, "PSF_SAMP")
    if len(table.data) != 1 or step is None or step <= 0:
        raise InputError(
            f"'{name}' needs one row and a positive PSF_SAMP, as PSFEx writes. Give its own file."
        )
    terms = np.array(table.data["PSF_MASK"][0], dtype=float, ndmin=3)
    # The centre is sample n // 2.
    terms = np.pad(terms, [(0, 0), *((0, 1 - side % 2) for side in terms.shape[1:])])
    if len(terms) == 1:
        return terms, np.zeros((1, 2)), 1 / step

    names = [str(header[key]).strip() for key in header["POLNAME*"]]
    axes = "".join(each[0] for each in names if re.fullmatch(r"[XY][A-Z]*_IMAGE(_DBL)?", each))
    degree = int(number(header, "POLDEG1") or 0)
    # The first variable's power changes fastest.
    powers = [p[::-1] for p in product(range(degree + 1), repeat=len(names)) if sum(p) <= degree]
    if not len(set(axes)) == len(names) > 0 or len(powers) != len(terms) or "POLDEG2" in header:
        raise InputError(
            f"The PSFEx model in '{name}' varies with {', '.join(names)}, and not as one "
            "polynomial in the position. Make it with PSFVAR_KEYS X_IMAGE,Y_IMAGE and "
            "PSFVAR_GROUPS 1,1."
        )
    # The stars that made the model span -0.5 to 0.5. Beyond them a polynomial runs wild.
    line = np.linspace(-0.5, 0.5, 2 if degree == 1 else _NODES_PER_DEGREE * degree + 1)
    scaled = np.array(list(product(line, repeat=2)))
    nodes = scaled + 0.5  # along an axis that changes nothing, any two places will do
    for n, axis in enumerate(axes):
        zero, scale = (float(header[f"{key}{n + 1}"]) for key in ("POLZERO", "POLSCAL"))
        nodes[:, "XY".index(axis)] = zero - 1 + scale * scaled[:, "XY".index(axis)]
    variables = scaled[:, ["XY".index(axis) for axis in axes]]
    weights = np.prod(variables[:, None] ** np.array(powers), axis=2)
    return np.tensordot(weights, terms, 1), nodes, 1 / step
