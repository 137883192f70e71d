"""One result for all bands: that of the reference frame, with the others' fluxes beside its own."""

from collections.abc import Sequence
from dataclasses import replace

from astropy.table import QTable

from magain.result import MCSResult

_NAMES = {"flux_fit": "flux", **{name: name for name in ("flux", "flux_err", "mag", "mag_err")}}


def join_bands(results: Sequence[MCSResult]) -> MCSResult:
    """Join results of which the first is the reference frame's, in the order of their frames."""
    ordered = sorted(results, key=lambda each: each.settings["reference"])
    bands = {each.settings["band"]: each for each in ordered}
    first = results[0]
    for label, band in bands.items():
        _add_columns(first.catalog, band.catalog, label)
        _add_columns(first.extended, band.extended, label)
    return replace(first, bands=bands)


def _add_columns(table: QTable, of_band: QTable, label: str) -> None:
    for own, name in _NAMES.items():
        if own in of_band.colnames:
            table[column := f"{name}_{label}"] = of_band[own]
            table[column].info.description = f"{own} in the band {label}"
