"""The Jacobian ``J`` of everything but the background, and the factor of ``J^T W J``."""

import numpy as np

from magain.solver.inference.columns import fitted_windows, make_stamps
from magain.solver.inference.correction import CorrectionColumns
from magain.solver.inference.layout import Layout
from magain.solver.model import parameters as own
from magain.solver.model import priors
from magain.solver.model.scene import Scene
from magain.solver.numerics.cholesky import Block, Cholesky
from magain.solver.numerics.stamps import (
    gather_stamps,
    overlapping,
    stamp_products,
    subtract_stamps,
)
from magain.solver.problem import Array

#: The longest step of a position, in FWHM, and of a shape.
LONGEST_MOVE, LONGEST_RESHAPING = 0.25, 0.3
_HELD_SCALE = 3e-5


class Jacobian:
    """The linear model of all frames around the present scene, with the priors on its unknowns.

    In it, a frame's `SCALE` is the change in the amplitude of its stars. Its prior is on the sum of
    that and of the light that the PSF's correction gains.
    """

    def __init__(self, scene: Scene, reach: Array | float, widths: Array | None = None) -> None:
        """Linearise. ``reach`` damps the sources' steps; ``widths`` stands in for the frames'."""
        self._scene, sources, exposures = scene, scene.sources, scene.exposures
        self.widths = widths = (exposures.widths if widths is None else widths).copy()
        widths[:, own.SCALE[0]] += _HELD_SCALE * widths[:, own.WHOLE :].any(axis=1)
        self.windows = fitted_windows(scene)
        self.layout = layout = Layout(scene, widths > 0, self.windows)
        self.size, self.root_weight = layout.size, np.sqrt(scene.weight, dtype=np.float32)
        self.stamps = stamps = make_stamps(scene, layout, self.windows, self.root_weight)
        self.correction = CorrectionColumns(
            scene, layout.of_frame[:, own.WHOLE :], self.root_weight
        )
        self._amounts = np.empty(stamps.unknowns.shape)
        self._targets = stamps.unknowns.ravel() % (self.size + 1)
        #: The priors' precision, where it is diagonal, and minus half their gradient.
        self.damping, self.pull = damping, pull = np.zeros((2, self.size + 1))
        #: The other priors: for each, some unknowns, and their weights in a sum of unit variance.
        self.ties: list[tuple[Array, Array]] = []
        free = widths > 0
        damping[layout.of_frame[free]] = widths[free] ** -2
        pull[layout.of_frame[free]] = -exposures.parameters[free] / widths[free] ** 2
        blocks = [
            block
            for f in np.flatnonzero(free[:, own.WHOLE :].any(axis=1))
            for block in self._correction_blocks(int(f))
        ]
        pairs = np.empty((0, 2), np.int64)
        if len(stamps.windows):
            pairs = overlapping(stamps.windows, np.lexsort(stamps.windows.T[[2, 0]]))
        self.normal = Cholesky(
            self.size, _with_own_entries(stamp_products(stamps, pairs), layout), blocks
        )
        slack = np.reshape(reach, (-1, 1)) ** -2.0
        mean, precision = scene.shape_priors()
        damping[layout.of_xy] = sources.tether + slack / (LONGEST_MOVE * scene.grid.fwhm) ** 2
        damping[layout.of_shape] = precision + slack / LONGEST_RESHAPING**2
        damping[layout.of_flux[:, 0]] = sources.flux_precision
        pull[layout.of_xy], pull[layout.of_shape] = (
            -sources.tether * scene.strayed,
            precision * (mean - sources.shape),
        )
        pull[layout.of_flux[:, 0]] = -sources.flux_precision * scene.excess_flux
        if len(layout.of_offset):
            damping[layout.of_offset] = (priors.OFFSET * scene.grid.fwhm) ** -2
            pull[layout.of_offset] = -damping[layout.of_offset] * scene.offset
        for component, unknowns in zip(scene.components, layout.of_component, strict=True):
            damping[unknowns] = (4 * component.longest_steps) ** -2
        rounding = 1e-10 * self.normal.diagonal * (damping[:-1] == 0) + 1e-30
        self.damping, self.pull = damping[:-1] + rounding, pull[:-1]
        self.normal.factorise(self.damping)

    def _correction_blocks(self, f: int) -> list[Block]:
        exposures, psfs = self._scene.exposures, self._scene.exposures.psfs
        knots, products, others, cross = self.correction.products(f, self.stamps)
        used, parameters = self.widths[f, own.WHOLE :] > 0, exposures.parameters[f]
        (scale,), (width,) = self.layout.of_frame[f, own.SCALE], self.widths[f, own.SCALE]
        unknowns, rows = np.r_[scale, knots], np.zeros((1 + len(psfs.gauge[f]), 1 + len(knots)))
        rows[0] = (
            np.r_[1, psfs.light[f, used] / np.divide(*psfs.optics.amplitudes[f, ::-1])] / width
        )
        rows[1:, 1:] = psfs.gauge[f][:, used] / priors.GAUGE
        self.damping[scale] = self.pull[scale] = 0
        self.pull[unknowns] -= parameters[own.SCALE] / width * rows[0]
        self.ties.append((unknowns, rows))
        block = rows.T @ rows
        block[1:, 1:] += products
        return [(unknowns, unknowns, block), (others, knots, cross)]

    def transposed(self, images: Array) -> Array:
        """Multiply a stack of whitened images by the transpose."""
        gather_stamps(self.stamps, images, self._amounts)
        total = np.bincount(self._targets, self._amounts.ravel(), self.size + 1)[:-1].astype(
            float, copy=False
        )
        self.correction.gather(images, total)
        return total

    def subtract(self, values: Array, images: Array) -> None:
        """Subtract the product with a vector of unknowns from a stack of images."""
        values = np.append(values, 0.0)
        subtract_stamps(self.stamps, values[self.stamps.unknowns], images)
        self.correction.subtract(values, images)

    def project_out(self, images: Array, pull: Array | float = 0.0) -> Array:
        """Fit the unknowns to whitened images, subtract the fit from them, and return it."""
        fitted = self.normal.solve(self.transposed(images) + pull)
        self.subtract(fitted, images)
        return fitted

    def whitened(self, images: Array) -> Array:
        """Multiply a stack by the root of the weights."""
        return np.multiply(images, self.root_weight, dtype=np.float32)

    def random_pull(self, random: np.random.Generator) -> Array:
        """Draw the priors' share of the noise."""
        pull = np.sqrt(self.damping) * random.standard_normal(self.size)
        for unknowns, rows in self.ties:
            pull[unknowns] += random.standard_normal(len(rows)) @ rows
        return pull

    def held_covariance(self, unknowns: Array) -> Array:
        """Give a block of the inverse for each row of unknowns: the background is held."""
        return self.normal.inverse_entries(unknowns[..., :, None], unknowns[..., None, :])


def _with_own_entries(entries: Block, layout: Layout) -> Block:
    """Make room for the covariance of each source's own unknowns, even where no pixel shows it."""
    rows = np.r_[np.repeat(layout.of_xy[:, 1], layout.of_flux.shape[1]), layout.of_xy[:, 1]]
    columns = np.r_[layout.of_flux.ravel(), layout.of_xy[:, 0]]
    return np.r_[entries[0], rows], np.r_[entries[1], columns], np.r_[entries[2], 0.0 * rows]
