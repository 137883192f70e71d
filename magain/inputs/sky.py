"""Between a frame's pixels and ICRS, for any WCS with Astropy's common interface."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import ICRS, SkyCoord, frame_transform_graph
from astropy.wcs import WCS

from magain.solver.problem import Array

_STEP = 0.05  # of the finite differences, in pixels


@dataclass(frozen=True)
class SkyPatches:
    """Where some pixel positions lie on the sky, and how the pixels there are shaped."""

    #: ``(n,)``, ICRS degrees.
    ra: Array
    dec: Array
    #: ``(n, 2, 2)``: degrees east and north (rows) per pixel in x and y (columns).
    jacobian: Array

    @property
    def pixel_area(self) -> Array:
        """Square degrees."""
        (a, b), (c, d) = self.jacobian.transpose(1, 2, 0)
        return np.abs(a * d - b * c)


@dataclass(frozen=True)
class SkyMapping:
    """A celestial WCS on a frame of the given shape."""

    wcs: Any
    shape: tuple[int, int]

    def patches(self, positions: Array) -> SkyPatches:
        """Locate ``(n, 2)`` pixel positions, in one pass through the WCS."""
        # Differences are taken inside the frame, since some WCS give NaN beyond it. They also
        # carry such a WCS to a source just over the edge.
        inner = np.clip(positions, 0, np.array(self.shape[::-1]) - 1)
        steps = _STEP * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
        ra, dec = self._to_radians(np.concatenate([positions[None], inner + steps[:, None]]))
        # Unit vectors have no trouble at the poles or where the right ascension wraps.
        vectors = _unit_vectors(ra[1:], dec[1:])
        slopes = np.degrees(vectors[:, :2] - vectors[:, 2:]) / (2 * _STEP)
        if (beyond := np.isnan(ra[0])).any():
            moves = np.einsum("vjn,nj->vn", np.radians(slopes), positions - inner)
            x, y, z = (vectors.mean(axis=1) + moves)[:, beyond]
            ra[0, beyond] = np.arctan2(y, x) % (2 * np.pi)
            dec[0, beyond] = np.arctan2(z, np.hypot(x, y))
        east = _unit_vectors(ra[0] + np.pi / 2, 0 * dec[0])
        north = _unit_vectors(ra[0], dec[0] + np.pi / 2)
        jacobian = np.einsum("ivn,vjn->nij", np.array([east, north]), slopes)
        return SkyPatches(np.degrees(ra[0]), np.degrees(dec[0]), jacobian)

    def pixel_scale(self) -> float:
        """Return the side of the central pixel, in degrees."""
        centre = (np.array([self.shape[::-1]]) - 1) / 2
        return float(np.sqrt(self.patches(centre).pixel_area[0]))

    def may_overlap(self, centre: SkyCoord, radius: float) -> bool:
        """Tell whether a circle of ``radius`` degrees meets the circle around the frame."""
        last = np.array(self.shape[::-1]) - 1
        points = last * np.array([[0.5, 0.5], [0, 0], [0, 1], [1, 0], [1, 1]])
        frame = SkyCoord(*self._to_radians(points), unit="rad")
        reach = radius + frame[0].separation(frame).deg.max()
        return not frame[0].separation(centre.icrs).deg > reach  # NaN leaves it possible

    def to_pixels(self, coordinates: SkyCoord) -> Array:
        """Return ``(n, 2)`` pixel positions; NaN for those that the WCS cannot reach."""
        wanted = coordinates.icrs.spherical
        # Far from the frame a distortion's inverse diverges, and can land anywhere.
        with warnings.catch_warnings(action="ignore"):
            if _is_plain_icrs(self.wcs):
                pixels = self.wcs.world_to_pixel_values(wanted.lon.deg, wanted.lat.deg)
            else:
                pixels = self.wcs.world_to_pixel(coordinates)
            positions = np.column_stack(pixels)
            reached = _unit_vectors(*self._to_radians(positions))
        miss = np.linalg.norm(reached - _unit_vectors(wanted.lon.rad, wanted.lat.rad), axis=0)
        return np.where((np.degrees(miss) < self.pixel_scale())[:, None], positions, np.nan)

    def _to_radians(self, positions: Array) -> tuple[Array, Array]:
        if positions.size == 0:
            return positions[..., 0], positions[..., 1]
        if _is_plain_icrs(self.wcs):
            ra, dec = self.wcs.pixel_to_world_values(positions[..., 0], positions[..., 1])
            return np.radians(ra % 360), np.radians(dec)
        sky = self.wcs.pixel_to_world(positions[..., 0], positions[..., 1]).icrs.spherical
        return sky.lon.rad, sky.lat.rad


def find_sky_mapping(wcs: Any, shape: tuple[int, int]) -> SkyMapping | None:
    """Return the mapping, or `None` unless the WCS gives sky positions that convert to ICRS."""
    if wcs is None:
        return None
    if _is_plain_icrs(wcs):
        return SkyMapping(wcs, shape)
    classes = list(wcs.low_level_wcs.world_axis_object_classes.values())
    if len(classes) != 1 or classes[0][0] not in (SkyCoord, "astropy.coordinates.SkyCoord"):
        return None
    frame = type(wcs.pixel_to_world((shape[1] - 1) / 2, (shape[0] - 1) / 2).frame)
    if frame_transform_graph.get_transform(frame, ICRS) is None:
        return None
    return SkyMapping(wcs, shape)


def _is_plain_icrs(wcs: Any) -> bool:
    """Tell whether a WCS's bare values are ICRS degrees, which spares building slow SkyCoords."""
    if type(wcs) is not WCS or wcs.wcs.radesys != "ICRS":
        return False
    axes = [name[:5] for name in wcs.wcs.ctype]
    return axes == ["RA---", "DEC--"] and wcs.wcs.lng == 0 and not wcs.preserve_units


def _unit_vectors(lon: Array, lat: Array) -> Array:
    return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
