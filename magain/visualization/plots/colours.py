"""Several bands at a glance: a colour image and a colour-magnitude diagram."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from astropy.nddata import NDData
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from magain._records import ResultRecord
from magain.exceptions import InputError
from magain.photometry.fluxes import magnitudes
from magain.solver.problem import Array
from magain.visualization.plots.canvas import LITERAL, blank_figure
from magain.visualization.plots.panels import binned

COLOURS_SIZE = (11.0, 5.2)
_FILTERS = "u U B g G V r R i I z Z y Y J H K"  # from blue to red
_FAINTEST = 0.01  # of the brightest light: where the stretch turns from linear to logarithmic
_LEAST_SNR = 2.0


def plot_colours(result: ResultRecord, figure: Figure | None, labels: Any) -> Figure:
    """Draw what `MCSResult.plot_colours` describes."""
    labels = _by_wavelength(list(result.bands)) if labels is None else labels
    labels = [str(each) for each in labels] if isinstance(labels, Iterable) else []
    if len(set(labels)) < 2 or not set(labels) <= result.bands.keys():
        raise InputError(
            "Colours need two or more of the result's bands, which come from a fit with `bands`. "
            f"This one has: {', '.join(result.bands) or 'none'}."
        )
    figure = blank_figure(figure, COLOURS_SIZE)
    on_image, on_diagram = figure.subplots(1, 2)
    _draw_image(on_image, result, labels)
    _draw_diagram(on_diagram, result.bands, labels[0], labels[-1])
    return figure


def _by_wavelength(labels: list[str]) -> list[str]:
    """Sort names that all begin with a filter's letter, or all give a wavelength as in F814W."""
    numbers = [int(match[1]) for each in labels if (match := re.match(r"(?i)F(\d{3})[WMN]", each))]
    if len(numbers) == len(labels):  # below 200 they count tens of nanometres, as for WFC3/IR
        places = [each * (10 if each < 200 else 1) for each in numbers]
    else:
        places = [_FILTERS.find(each[0]) if not each[2:3].isalpha() else -1 for each in labels]
    return labels if -1 in places else [labels[n] for n in np.argsort(places, kind="stable")]


def _draw_image(ax: Axes, result: ResultRecord, labels: list[str]) -> None:
    """Stretch the brightness and keep the hue, as Lupton et al. (2004) do."""
    bands = [result.bands[each] for each in labels]
    # A hole in one band alone would pass for a colour.
    unseen = np.all([each.deconvolved.mask for each in bands], axis=0)
    images = np.array([binned(NDData(each.deconvolved.data, mask=unseen))[0] for each in bands])
    images = np.nan_to_num(images - np.nanpercentile(images, 30, axis=(1, 2), keepdims=True))
    # A band is not scaled up so far that its noise would outshine the others.
    errors = [each.background.uncertainty for each in bands]
    noise = [0 if each is None else np.nanmedian(each.array) for each in errors]
    tops = np.maximum(np.percentile(images, 99.9, axis=(1, 2)), 10 * np.array(noise))
    images /= np.where(tops > 0, tops, 1)[:, None, None]
    groups = [[1], [0, 1], [0]] if len(labels) == 2 else np.array_split(range(len(labels)), 3)[::-1]
    rgb = np.maximum(np.stack([images[each].mean(axis=0) for each in groups], axis=-1), 0)
    level = rgb.mean(axis=-1, keepdims=True) + 1e-12
    rgb *= np.arcsinh(level / _FAINTEST) / np.arcsinh(1 / _FAINTEST) / level
    rgb /= np.maximum(rgb.max(axis=-1, keepdims=True), 1)
    ny, nx = np.divide(result.deconvolved.data.shape, result.settings["oversampling"])
    left, bottom = np.subtract(result.origin, 0.5)
    ax.imshow(rgb, origin="lower", extent=(left, left + nx, bottom, bottom + ny))
    red, green, blue = (" + ".join(labels[n] for n in each) for each in groups)
    ax.set_title(f"Deconvolved. Red: {red}; green: {green}; blue: {blue}", size="medium", **LITERAL)
    ax.set(xlabel="x (pixels)", ylabel="y (pixels)")


def _draw_diagram(ax: Axes, bands: Mapping[str, ResultRecord], blue: str, red: str) -> None:
    for table, name, marker in ("catalog", "Point sources", "o"), ("extended", "Extended", "s"):
        (one, one_error), (two, two_error) = (_magnitudes(bands[n], table) for n in (blue, red))
        if count := len(one):
            label = f"{name}: {np.isfinite(one - two).sum()} of {count}"
            errors = two_error, np.hypot(one_error, two_error)
            ax.errorbar(one - two, two, *errors, marker, markersize=4, elinewidth=0.6, label=label)
    if ax.containers:
        ax.legend()
    is_calibrated = all("zero_point" in bands[each].catalog.meta for each in (blue, red))
    ax.set_title("Magnitudes" if is_calibrated else "Instrumental magnitudes", size="medium")
    ax.set_xlabel(f"{blue} − {red}", **LITERAL)
    ax.set_ylabel(red, **LITERAL)
    ax.invert_yaxis()


def _magnitudes(band: ResultRecord, name: str) -> tuple[Array, Array]:
    table = getattr(band, name)
    flux, error = table["flux_fit" if name == "catalog" else "flux"].value, table["flux_err"].value
    flux = np.where(flux > _LEAST_SNR * error, flux, np.nan)
    columns = magnitudes(flux, error, band.catalog.meta.get("zero_point", 0))
    return np.asarray(columns["mag"]), np.asarray(columns["mag_err"])
