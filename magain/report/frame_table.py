"""The table that tells how each frame fared."""

from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Column, QTable
from astropy.time import Time

from magain.inputs.frame import Image
from magain.inputs.job import Campaign
from magain.report.fitted_frame import FittedFrame

FRAME_AND_TIME = {"frame": "Index of the frame, from 0", "time": "Middle of the exposure"}
_MEASURED = {
    "x_shift": "Column of the fitted area's middle in this frame, less that in the reference",
    "y_shift": "Row of the fitted area's middle in this frame, less that in the reference",
    "flux_scale": "Transparency, after the conversion of unit and exposure time",
    "sky": "Median background, in the reference frame's unit, pixels and exposure time",
    "fwhm": "Width of the PSF, in the reference frame's pixels",
    "psf_error": "A source's departure from the PSF, as a fraction of its light in a pixel",
    "reduced_chi2": "Mean squared normalised residual",
}
_DESCRIPTIONS = {
    **FRAME_AND_TIME,
    "used": "Whether the frame was fitted",
    **_MEASURED,
    "note": "Why the frame was skipped, or what was assumed or corrected",
}


def build_frame_table(
    frames: Sequence[FittedFrame], campaign: Campaign, notes: Mapping[int, Sequence[str]]
) -> QTable:
    """Return a row for each of the band's frames; ``notes`` are those of the fitted ones."""
    indices, reference = campaign.indices, frames[0].observation.grid
    values = np.full((len(indices), len(_MEASURED)), np.nan)
    for each in frames:
        values[indices.index(each.observation.index)] = _measure(each, reference)
    table = QTable(
        {
            "frame": np.array(indices),
            "time": mid_times(campaign),
            "used": [index in notes for index in indices],
            **dict(zip(_MEASURED, values.T, strict=True)),
            "note": [
                campaign.skipped.get(index) or " ".join(notes.get(index, ())) for index in indices
            ],
        },
        units={"sky": reference.units.image},
        descriptions=_DESCRIPTIONS,
    )
    if (files := campaign.series.files) is not None:
        own = [files[index] for index in indices]
        table.add_column(Column(own, "file", description="The file, as it was named"), 1)
    return table


def _measure(frame: FittedFrame, reference: Image) -> tuple[float, ...]:
    fit, affine, known_scale = frame.fit, frame.affine, frame.observation.scale
    middle = (np.array(reference.shape[::-1]) - 1) / 2
    shift = affine(middle) + frame.observation.image.origin - (middle + reference.origin)
    return (
        *shift,
        known_scale * fit.scale,
        known_scale * fit.sky * affine.zoom**2,
        fit.psf.fwhm / affine.zoom,
        fit.noise.core,
        frame.reduced_chi2,
    )


def mid_times(campaign: Campaign) -> Time:
    """Return the middle of each of the band's exposures, masked where it is unknown."""
    mjd = campaign.times_and_sites[campaign.indices, 0]
    unknown = np.isnan(mjd)
    # What lies under the mask must be a date for which UTC is defined.
    return Time(np.ma.array(np.where(unknown, 51544.5, mjd), mask=unknown), format="mjd")
