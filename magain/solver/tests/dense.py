"""The model and its posterior, written out as matrices with nothing of the solver's."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from .scenes import RESOLUTION_FWHM, SIGMA_PER_FWHM


@dataclass
class PSFPrior:
    """What may change of a PSF: a stretch, and cubic B-splines on lattices. Zero widths hold."""

    stretch_widths: np.ndarray
    spacings: np.ndarray
    #: ``(levels, side, side)``: each knot's prior, and its share in the PSF's flux.
    widths: np.ndarray
    light: np.ndarray
    #: Sums of the knots that have a mean of zero and unit variance.
    gauge: np.ndarray

    @property
    def all_widths(self):
        return np.r_[self.stretch_widths, self.widths.ravel()]

    @property
    def rows(self):
        """The sums of the free parameters whose squares are the prior's cost."""
        free = self.all_widths > 0
        gauge = np.pad(self.gauge, ((0, 0), (3, 0)))[:, free]
        return np.vstack([np.diag(1 / self.all_widths[free]), gauge])

    def split(self, values):
        """Return the stretch and the knots."""
        whole = np.zeros(len(self.all_widths))
        whole[self.all_widths > 0] = values
        return whole[:3], whole[3:].reshape(self.widths.shape)

    def corrected(self, psf, values):
        """Return ``t = (t0 + delta) / N`` as a function of x and y."""
        (wider, taller, shear), knots = self.split(values)
        shrink = linalg.inv([[1 + wider, shear], [shear, 1 + taller]])
        area, norm = 1 / linalg.det(shrink), 1 + np.sum(self.light * knots)

        def profile(x, y):
            xy = np.array(np.broadcast_arrays(x, y))
            total = psf(*np.tensordot(shrink, xy, 1)) / area
            for level, spacing in zip(knots, self.spacings, strict=True):
                if level.any():
                    where = xy[::-1] / spacing + len(level) // 2
                    total += ndimage.map_coordinates(level, where, prefilter=False)
            return total / norm

        return profile


def wrapped(distance, period):
    return (distance + period / 2) % period - period / 2


def resolution_matrix(period):
    distance = wrapped(np.arange(period), period)
    kernel = np.exp(-0.5 * (distance / RESOLUTION_FWHM / SIGMA_PER_FWHM) ** 2)
    return linalg.circulant(np.where(kernel > 1e-12, kernel, 0) / kernel.sum())


def slopes_of(function, at, steps):
    """Differentiate by central differences."""
    columns = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.transpose(columns) / (2 * steps)


class DenseFit:
    """Minimum of ``sum (s * f - d)**2 / sigma**2 + sum lambda (h - r * h)**2``, by Gauss-Newton.

    ``h`` is periodic on ``padded`` fine pixels, and lambda is continued by its nearest value. The
    other unknowns are each star's x, y and flux, each later frame's shift and sky, and whatever the
    ``prior`` frees of the first frame's PSF.
    """

    def __init__(self, frames, psfs, fine, smoothing, padded, stars, prior=None):
        self.frames, self.psfs, self.prior = frames, psfs, prior
        self.fine, self.padded = fine, np.array(padded)
        self.ends = np.cumsum([stars.size, 3 * (len(frames) - 1)])
        of_psf = np.zeros((0, 0)) if prior is None else prior.rows
        rows = np.pad(of_psf, ((0, 0), (self.ends[1], 0)))
        data = np.concatenate([frame.data.ravel() for frame in frames])
        weight = np.concatenate([1 / frame.variance.ravel() for frame in frames])
        penalty, size = self._penalty(smoothing), rows.shape[1]
        precision = linalg.block_diag(rows.T @ rows, penalty)
        unknowns = np.r_[stars.ravel(), np.zeros(size - stars.size), np.full(len(penalty), 300.0)]
        for _ in range(12):
            self.values, background = np.split(unknowns, [size])
            narrow, slopes = self._narrow(self.values), self._slopes(self.values, background)
            self.model = narrow @ background + self._points(self.values)
            design = np.c_[slopes, narrow]
            factor = linalg.cho_factor(design.T * weight @ design + precision)
            downhill = design.T @ (weight * (data - self.model)) - precision @ unknowns
            step = linalg.cho_solve(factor, downhill)
            if step @ downhill < 1e-4:
                break
            unknowns = unknowns + step
        else:
            raise AssertionError("The dense fit did not converge.")
        inside = np.multiply(frames[0].data.shape, fine)
        self.background = background.reshape(padded)[: inside[0], : inside[1]]
        self.stars, self.of_frames, self.of_psf = self._split(self.values)
        #: That of all unknowns but ``h``: with ``h`` free, and with it held.
        self.covariance = linalg.cho_solve(factor, np.eye(len(unknowns), size))[:size]
        self.held_covariance = np.linalg.inv(slopes.T * weight @ slopes + rows.T @ rows)
        #: The sum of unknowns by which the PSF brightens all stars alike.
        points = self._points(self.values)
        self.brightening = (weight * points) @ slopes / (weight @ points**2)
        self.brightening[: self.ends[1]] = 0

    def errors(self, covariance=None):
        """Return those of each star's x, y and flux, without what all fluxes share by the PSF."""
        covariance = self.covariance if covariance is None else covariance
        sums = np.eye(self.stars.size, len(covariance))
        sums[2::3] += np.outer(self.stars[:, 2], self.brightening)
        return np.sqrt(np.diag(sums @ covariance @ sums.T)).reshape(-1, 3)

    def _split(self, values):
        stars, of_frames, of_psf = np.split(values, self.ends)
        return stars.reshape(-1, 3), np.r_[np.zeros(3), of_frames].reshape(-1, 3), of_psf

    def _views(self, values):
        """Yield each frame's PSF, its pixels' x and y on the first frame, and its sky."""
        _, of_frames, of_psf = self._split(values)
        for n, (frame, psf) in enumerate(zip(self.frames, self.psfs, strict=True)):
            y, x = np.indices(frame.data.shape).reshape(2, -1, 1)
            offset = frame.offset + of_frames[n, :2]
            psf = self.prior.corrected(psf, of_psf) if self.prior and not n else psf
            yield psf, x - offset[0], y - offset[1], of_frames[n, 2]

    def _points(self, values):
        x_0, y_0, flux = self._split(values)[0].T
        return np.concatenate(
            [psf(x - x_0, y - y_0) @ flux + sky for psf, x, y, sky in self._views(values)]
        )

    def _narrow(self, values):
        """``t = r * s``, so ``S = T R^-1``."""
        node_y, node_x = (np.indices(self.padded).reshape(2, -1) + 0.5) / self.fine - 0.5
        height, width = self.padded / self.fine
        whole = np.concatenate(
            [
                psf(wrapped(x - node_x, width), wrapped(y - node_y, height))
                for psf, x, y, _ in self._views(values)
            ]
        )
        whole = np.where(np.abs(whole) > 1e-12, whole, 0) / whole.sum(axis=1, keepdims=True)
        r_y, r_x = (linalg.inv(resolution_matrix(period)) for period in self.padded)
        return (r_y @ whole.reshape(-1, *self.padded) @ r_x).reshape(len(whole), -1)

    def _slopes(self, values, background):
        """A shift also moves ``h``. The PSF is learnt from the stars alone."""
        slopes = slopes_of(self._points, values, np.full(len(values), 1e-5))
        for n in np.arange(*self.ends).reshape(-1, 3)[:, :2].ravel():
            step = 1e-4 * (np.arange(len(values)) == n)
            change = self._narrow(values + step) - self._narrow(values - step)
            slopes[:, n] += change @ background / 2e-4
        return slopes

    def _penalty(self, smoothing):
        inside = np.multiply(self.frames[0].data.shape, self.fine)
        rough = np.eye(self.padded.prod()) - np.kron(*map(resolution_matrix, self.padded))
        before = (self.padded - inside + 1) // 2
        widths = np.column_stack([before, self.padded - inside - before])
        smoothing = np.pad(np.broadcast_to(smoothing, inside), widths, mode="edge")
        return rough.T * np.roll(smoothing, -before, (0, 1)).ravel() @ rough
