"""A result to write, and the check that two results are equal."""

import dataclasses
from functools import cache

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn
from astropy.time import Time
from numpy.testing import assert_array_equal, assert_equal

from magain import MCSDeconvolver, MCSResult
from magain.tests.distortions import assert_same_sky
from magain.tests.scenes import PSF, SHAPE, STARS, as_frame, as_table, draw, tangent_wcs

#: Each would end, split or bend a row, a label or an XML element if it were written as it is.
ODD_NAMES = ["a}; circle(1,1,5) # {", "two\x00\n# lines", "<b>&'\"", "\\u03b1 \\", " 星 🌟 "]


@cache
def _fitted():
    sources = as_table([STARS[0], [-50, 0, 0]])
    sources["name"] = ["α Cen", "lost"]
    frame = as_frame(draw(), unit=u.electron / u.s, wcs=tangent_wcs(), mask=np.eye(*SHAPE, -20))
    return MCSDeconvolver(2 * PSF(*np.mgrid[-9:10, -9:10]))(frame, sources=sources, search=True)


def make_result(**changes):
    """Return four sources: a named one, one that is off the frame, and two that were found."""
    return dataclasses.replace(_fitted(), **{"catalog": _fitted().catalog.copy(), **changes})


def with_names(names):
    """Return a result with a fitted source for each name, and a last one that has none."""
    catalog = _fitted().catalog[[0] * (len(names) + 1)]
    catalog["name"] = MaskedColumn(np.array([*names, names[0]]), mask=[0] * len(names) + [1])
    return make_result(catalog=catalog)


def read_back(result, folder, name="result.fits"):
    result.write(folder / name)
    return MCSResult.read(folder / name)


def assert_same_table(found, expected):
    assert found.colnames == expected.colnames
    for name in expected.colnames:
        new, old = found[name], expected[name]
        if isinstance(old, Time):
            assert (new.scale, new.format) == (old.scale, old.format)
            assert_array_equal(new.mask, old.mask)
            assert np.all(new.unmasked[~old.mask] == old.unmasked[~old.mask])
            continue
        assert new.info.unit == old.info.unit
        assert new.info.description == old.info.description
        assert new.dtype == old.dtype or new.dtype.kind == old.dtype.kind == "U"
        mask = np.broadcast_to(getattr(old, "mask", False), len(old))
        assert_array_equal(getattr(new, "mask", False), mask)
        assert_array_equal(np.asarray(new)[~mask], np.asarray(old)[~mask])


def assert_same_image(found, expected):
    assert_array_equal(found.data, expected.data, strict=True)
    assert_equal(found.mask, expected.mask)
    assert found.unit == expected.unit
    assert dict(found.meta) == dict(expected.meta)
    assert type(found.uncertainty) is type(expected.uncertainty)
    if expected.uncertainty is not None:
        assert_array_equal(found.uncertainty.quantity, expected.uncertainty.quantity)
    if expected.wcs is None:
        assert found.wcs is None
    else:
        assert_same_sky(expected.wcs, found.wcs, 1)


def assert_same_psf(found, expected):
    assert type(found) is type(expected)
    for name in "data", "oversampling", "origin", "parameters", "fill_value", "grid_xypos":
        assert_equal(getattr(found, name, None), getattr(expected, name, None))


def _assert_same_value(found, expected):
    assert isinstance(found, tuple) == isinstance(expected, tuple)
    assert getattr(found, "unit", None) == getattr(expected, "unit", None)
    assert_equal(found, expected)


def _assert_same_model(found, expected):
    assert type(found) is type(expected)
    assert found.name == expected.name
    for name in expected.param_names:
        for attribute in "value", "unit", "std", "fixed", "bounds":
            new, old = (getattr(getattr(each, name), attribute) for each in (found, expected))
            assert new == old
    assert_equal(vars(found.cov_matrix), vars(expected.cov_matrix))


def _assert_same_draws(found, expected):
    for name, values in vars(expected).items():
        assert np.shape(getattr(found, name)) == np.shape(values)
        _assert_same_value(getattr(found, name), values)


def assert_same_result(found, expected):
    """Compare every field, so that a new one cannot be left out of the file unnoticed."""
    images = "data", "model", "residual", "background", "deconvolved"
    checks = dict.fromkeys(images, assert_same_image)
    checks |= dict.fromkeys(
        ["catalog", "extended", "light_curves", "frames", "component_table"], assert_same_table
    )
    checks |= {
        "psf": assert_same_psf,
        "components": _assert_same_model,
        "draws": _assert_same_draws,
    }
    checks["flux_covariance"] = lambda a, b: assert_array_equal(a.toarray(), b.toarray())
    for field in dataclasses.fields(MCSResult):
        new, old = getattr(found, field.name), getattr(expected, field.name)
        assert isinstance(new, list) == isinstance(old, list)
        for a, b in zip(new, old, strict=True) if isinstance(old, list) else [(new, old)]:
            if b is None:
                assert a is None
            else:
                checks.get(field.name, _assert_same_value)(a, b)
    assert found.catalog.meta == expected.catalog.meta
