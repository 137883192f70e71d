"""Fitted models as FITS extensions. Their values are in the table of parameters."""

from __future__ import annotations  # `Model | None` would build a compound model

from collections.abc import Iterator
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.modeling import Model, models
from astropy.table import QTable

from magain.inputs.model_errors import get_covariance, set_covariance
from magain.io.products import layout
from magain.io.products.fits_image import native_values
from magain.io.products.spelling import exact_unit, parse_unit


def components_to_hdus(
    components: list[Model | None],
) -> Iterator[tuple[list[Any], dict[str, Any]]]:
    """Yield each model's covariance, and a record of what the table does not say of it."""
    for version, model in enumerate(components, 1):
        if model is not None and model.param_names:
            hdu = fits.ImageHDU(
                get_covariance(model), name=layout.COMPONENT_COVARIANCE, ver=version
            )
            kind, units = type(model), (getattr(model, name).unit for name in model.param_names)
            record = {
                # A user's class may have the name of one of Astropy's.
                "astropy_model": kind.__name__ if _astropy_class(kind.__name__) is kind else None,
                "model_name": model.name,
                "units": [None if unit is None else exact_unit(unit) for unit in units],
            }
            yield [hdu], record


def components_from_hdus(table: QTable | None, stored: layout.Stored) -> list[Model | None]:
    """Rebuild the models that are Astropy's own; any other is `None`."""
    if table is None:
        return []
    keys = {n: (layout.COMPONENT_COVARIANCE, n + 1) for n in np.unique(table["component"]).tolist()}
    # A component's last row is its total flux.
    return [
        _rebuild(table[table["component"] == index][:-1], *stored[key]) if key in stored else None
        for index, key in keys.items()
    ]


def _astropy_class(name: Any) -> Any:
    """Look a class up by name. Nothing that a file says is imported or evaluated."""
    kind = vars(models).get(name)
    return kind if isinstance(kind, type) and issubclass(kind, Model) else None


def _rebuild(rows: QTable, hdu: fits.ImageHDU, record: dict[str, Any]) -> Model | None:
    kind, names = _astropy_class(record["astropy_model"]), tuple(rows["parameter"].tolist())
    # A polynomial's class, for one, does not name its parameters.
    if kind is None or kind.param_names != names:
        return None
    values = {
        name: value if unit is None else value * parse_unit(unit)
        for name, value, unit in zip(names, rows["value"], record["units"], strict=True)
    }
    try:
        model = kind(**values, name=record["model_name"])
    except (TypeError, ValueError):  # it needs more than its parameters, or refuses the fitted ones
        return None
    for row in rows:
        parameter = getattr(model, row["parameter"])
        parameter.fixed = bool(row["fixed"])
        parameter.bounds = [
            float(row[end]) if np.isfinite(row[end]) else None for end in ("lower", "upper")
        ]
    set_covariance(model, native_values(hdu))
    return model
