"""The constant that fills a mosaic or a cut-out where it has no data."""

import numpy as np
from scipy import ndimage

from magain.inputs.noise import block_noise
from magain.solver.problem import Array

_LEAST_RUN = 8  # equal pixels along the outline
#: A value is the data's own if this share of the other pixels has it, or of its rim is next to it.
_COMMON = 0.22
_NEXT_TO, _STARLIGHT, _NOISELESS = 0.2, 5.0, 0.1  # in standard deviations


def find_padding(data: Array, masked: Array, stated_variance: Array | None) -> Array:
    """Mark the areas of one value that reach the frame's outline, and border on noisy data."""
    padding = np.zeros(data.shape, bool)
    y, x = _runs_on_outline(data, masked)
    for value in np.unique(data[y, x]):
        labels = ndimage.label((data == value) & ~masked)[0]
        area = np.isin(labels, labels[y, x][data[y, x] == value])
        if _is_padding(data, area, ~(area | masked), stated_variance):
            padding |= area
    return padding


def _runs_on_outline(data: Array, masked: Array) -> Array:
    """Give the row and column at which each run of equal, outermost unmasked pixels begins."""
    starts = []
    for axis in 0, 1:
        lines = np.flatnonzero(~masked.all(axis))
        last = data.shape[axis] - 1 - np.flip(masked, axis).argmin(axis)
        for depth in masked.argmin(axis)[lines], last[lines]:
            pixels = np.array([lines, depth] if axis else [depth, lines])
            values = data[*pixels]
            ends = np.flatnonzero(np.r_[True, values[1:] != values[:-1], True])
            starts.append(pixels[:, ends[:-1][np.diff(ends) >= _LEAST_RUN]])
    return np.hstack(starts)


def _is_padding(data: Array, area: Array, rest: Array, stated_variance: Array | None) -> bool:
    """Rule out what else is constant: few counts, a noiseless sky and a clipped star."""
    value, others = data[area][0], data[rest]
    rim = data[ndimage.binary_dilation(area) & rest]
    if not len(rim) or np.mean(others == value) > _COMMON:
        return False
    sigma = block_noise(np.where(rest, data, np.nan))
    stated = 0 if stated_variance is None else np.sqrt(np.median(stated_variance[rest]))
    if not sigma > _NOISELESS * stated:
        return False
    step = np.abs(others[others != value] - value).min()
    near = rim[np.abs(rim - value) <= max(step, _NEXT_TO * sigma)]
    fades_into_it = max(np.sum(near > value), np.sum(near < value)) > _COMMON * len(rim)
    is_clipped = value >= others.max() and np.median(rim) > np.median(others) + _STARLIGHT * sigma
    return not (fades_into_it or is_clipped)
