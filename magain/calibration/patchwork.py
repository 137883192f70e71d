"""Cut-outs around chosen stars, laid side by side as one small frame for the solver."""

from dataclasses import replace

import numpy as np

from magain.calibration.stars import Stars
from magain.solver.problem import Array, Frame

#: How many stars are cut out, and how many FWHM around each. A series repeats the work for each
#: frame, and its fluxes are relative, so that the far wings drop out.
MOST_PATCHES, REACH = 30, 4.5
PATCHES_IN_SERIES, REACH_IN_SERIES = 20, 3.0
_GLARE = 3.0, 0.003  # over the noise, and over the peak of the star that is cut out


def patch_side(fwhm: float, reach: float) -> int:
    """Give the side of a cut-out, its masked border included."""
    return 2 * int(np.ceil(reach * fwhm + 4)) + 1


def spread_out(xy: Array, signal: Array, shape: tuple[int, ...], fwhm: float) -> Array:
    """Choose the stars to cut out: the brightest of each part of the field first."""
    order = np.argsort(-signal, kind="stable")
    cells = (4 * xy[order] // shape[::-1]).astype(int) @ [1, 4]
    rank = np.array([np.sum(cells[:n] == cell) for n, cell in enumerate(cells)])
    chosen: list[int] = []
    for star in order[np.argsort(rank + (signal[order] < 0.05 * signal.max()), kind="stable")]:
        # A close neighbour is in the other's cut-out already.
        if not chosen or np.abs(xy[chosen] - xy[star]).max(axis=1).min() > 2 * fwhm:
            chosen.append(star)
        if len(chosen) == MOST_PATCHES:
            break
    return np.array(chosen)


def cut_out_stars(frame: Frame, found: Stars, chosen: Array, side: int) -> tuple[Frame, Array]:
    """Give a patchwork of some stars, and what to add to each one's position to have it there.

    Each cut-out loses its own sky. A frame that is no larger than its patchwork is left whole.
    """
    xy, shape, across = found.xy[chosen], frame.data.shape, int(np.ceil(np.sqrt(len(chosen))))
    alone = replace(frame, matrix=np.eye(2), offset=np.zeros(2), band=0, psf_is_measured=False)
    if frame.data.size <= 1.3 * max(len(xy), 4) * side**2:
        return alone, np.zeros_like(xy)
    slots = np.column_stack(divmod(np.arange(len(xy)), across))[:, ::-1]
    y, x = np.indices((side * (slots[-1, 1] + 1), side * across))
    patch, inner = y // side * across + x // side, np.minimum(x % side, y % side)
    is_spare, patch = patch >= len(xy), np.minimum(patch, len(xy) - 1)
    shifts = slots * side + side // 2 - np.rint(xy).astype(int)
    x, y = x - shifts[patch, 0], y - shifts[patch, 1]
    index = np.clip(y, 0, shape[0] - 1), np.clip(x, 0, shape[1] - 1)
    blank = is_spare | (inner < 2) | (index[0] != y) | (index[1] != x)
    for n, star in enumerate(chosen):
        blank[patch == n] |= _in_glare(found, star, side, x[patch == n], y[patch == n])
    data, variance = frame.data[index], np.where(blank, np.inf, frame.variance[index])
    # All cut-outs keep one level, so that the highest value is still a ceiling where skies agree.
    skies = np.array(
        [np.median(data[(patch == n) & np.isfinite(variance)]) for n in range(len(xy))]
    )
    patchwork = replace(
        alone,
        data=data - skies[patch] + np.median(skies),
        variance=variance,
        gain=frame.gain[index] if isinstance(frame.gain, np.ndarray) else frame.gain,
        patch_side=side,
        places=(2 * xy / (np.array(shape[::-1]) - 1) - 1).T[:, patch],
    )
    return patchwork, shifts


def _in_glare(found: Stars, star: int, side: int, x: Array, y: Array) -> Array:
    """Tell which pixels are lit by objects that a star's cut-out cuts, and so cannot fit."""
    fwhm, distance = found.stellar_fwhm, np.abs(found.xy - found.xy[star]).max(axis=1)
    level = max(_GLARE[0], _GLARE[1] * found.signal[star])
    is_cut = (side / 2 - 1 - fwhm / 2 < distance) & (distance < side) & (found.signal > level)
    # Where a Moffat profile with a beta of 3 falls to that level.
    radii = found.fwhm[is_cut] * np.sqrt((found.signal[is_cut] / level) ** (1 / 3) - 1)
    lit = np.hypot(x - found.xy[is_cut, :1], y - found.xy[is_cut, 1:]) < radii[:, None]
    return lit.any(axis=0) & (np.hypot(x - found.xy[star, 0], y - found.xy[star, 1]) > fwhm)
