"""The names and numbers of the FITS result that its writer and its reader share."""

from typing import Any

#: Raise this only for a change that an earlier reader would misread. Additions need no new number.
FORMAT_VERSION = 1
FORMAT_CARD = "MCSFMT"
#: The extension with the JSON document. It comes last, so no truncated file has it.
METADATA = "METADATA"

#: The result's fields that are one for each frame: a list if there are several.
FRAME_IMAGES = "data", "model", "residual"
FRAME_NUMBERS = "origin", "psf_error", "psf_stretch"
FINE_IMAGES = "deconvolved", "background"
TABLES = "catalog", "extended", "light_curves", "frames", "comparison", "component_table"
#: Optional, like any of the tables but the catalogue.
OFFSETS = "offset", "offset_error"
#: Likewise optional, and also in the file of a measured PSF.
NORMALIZATION = "normalization_err", "normalization_radius"
FLUX_COVARIANCE = "FLUX_COVARIANCE"
COMPONENT_COVARIANCE = "COMPONENT_COVARIANCE"
#: Begins the names of a further band's extensions, with its place among the bands, from 1.
BAND_PREFIX = "BAND{}_"

#: By name and version, each extension of a file with its record.
Stored = dict[tuple[str, int], tuple[Any, dict[str, Any]]]
