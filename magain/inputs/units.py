"""What a frame's unit means for fluxes and for the fine grid."""

import math
from dataclasses import dataclass

import astropy.units as u

from magain.exceptions import InputError

_COUNTS = (u.dimensionless_unscaled, u.adu, u.ct, u.DN, u.electron, u.photon)


@dataclass(frozen=True)
class Units:
    """The units of images and of fluxes."""

    image: u.UnitBase
    flux: u.UnitBase
    #: For a surface brightness, the flux of one square degree at 1 ``image``; else `None`.
    flux_per_square_degree: float | None = None

    @property
    def is_counts(self) -> bool:
        """Whether a gain in electrons per count can apply."""
        return self.flux_per_square_degree is None and self.flux in _COUNTS

    @property
    def is_count_rate(self) -> bool:
        """Whether the data are counts over a time."""
        return self.flux_per_square_degree is None and any(
            self.flux.is_equivalent(each / u.s) for each in _COUNTS
        )

    @property
    def ab_zero_point(self) -> float | None:
        """The AB magnitude of a flux of 1, if the unit implies one."""
        for reference in u.ABflux, u.mgy:  # both are magnitude 0
            if self.flux.is_equivalent(reference):
                return -2.5 * math.log10(self.flux.to(reference))
        return None

    def fine_share(self, oversampling: int) -> float:
        """Return what a fine pixel reads in a flat image whose data pixels read 1."""
        return 1.0 / oversampling**2 if self.flux_per_square_degree is None else 1.0


def parse_unit(unit: u.UnitBase | None) -> Units:
    """Tell a surface brightness from a quantity per pixel."""
    if unit is None:
        unit = u.dimensionless_unscaled
    if not isinstance(unit, u.UnitBase) or isinstance(unit, u.UnrecognizedUnit):
        raise InputError(
            f"The data's unit '{unit}' is logarithmic or unknown to Astropy. "
            "Convert the data to a linear unit such as adu, Jy or MJy/sr."
        )
    reduced = unit.decompose()
    powers = dict(zip(reduced.bases, reduced.powers, strict=True))
    if u.mag in powers or u.dex in powers or u.beam in powers:
        raise InputError(
            f"Pixels in '{unit}' do not add up to a flux. "
            "Convert the data to a linear unit per pixel or per solid angle, such as MJy/sr."
        )
    if powers.get(u.rad) != -2:
        per_pixel = powers.get(u.pix, 0)
        return Units(unit, unit * u.pix**-per_pixel if per_pixel < 0 else unit)

    flux = unit * u.deg**2
    if flux.is_equivalent(u.Jy):
        return Units(unit, u.Jy, flux.to(u.Jy))
    without_angles = u.dimensionless_unscaled
    for base, power in zip(unit.bases, unit.powers, strict=True):
        if base.decompose().bases != [u.rad]:
            without_angles *= base**power
    if not flux.is_equivalent(without_angles):  # the solid angle hides in a named unit
        without_angles = (unit * u.sr).decompose()
    return Units(unit, without_angles, flux.to(without_angles))
