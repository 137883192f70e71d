"""Artificial-star tests: a frame is fitted again and again, each time with a few stars added."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.table import QTable, vstack
from scipy.spatial import KDTree

from magain.inputs.artificial import parse_fluxes
from magain.inputs.job import Job, Observation, Scene
from magain.inputs.series import Series
from magain.inputs.settings import Options, parse_progress, parse_whole
from magain.parallel.workers import SERIAL, Workers, parse_workers, stop_if_abandoned
from magain.pipeline.fit import fit_job, fit_series
from magain.pipeline.injection import Injector, spread
from magain.report.assembly import assemble_result
from magain.report.catalog import build_catalog
from magain.report.fitted_frame import FittedFrame
from magain.solver.problem import Array, FrameSolution

#: A row may be a star's if it is within so many FWHM, and within this factor of its flux.
_REACH, _FLUX_FACTOR = 0.5, 2.0
_USUAL_SIGNALS = np.geomspace(2, 200, 11)  # of the default fluxes, half a magnitude apart
_FITTED = "x_fit", "y_fit", "flux_fit"


def artificial_stars(
    options: Options,
    series: Series,
    scene: Scene,
    area: Any,
    fluxes: Any,
    count: Any,
    seed: Any,
    progress: Any,
    workers: Any,
    tile_size: Any,
) -> QTable:
    """Fit the frame as it is, and then with the stars, a pass at a time."""
    if fluxes is not None:
        fluxes = parse_fluxes(fluxes, series.frames[0], options.zero_point)
    count, seed = parse_whole("count", count, least=1), parse_whole("seed", seed, least=0)
    report, workers = parse_progress(progress) or (lambda *_: None), parse_workers(workers)
    options, random = replace(options, covariance=False, draws=0), np.random.default_rng(seed)
    solution, job, campaign = fit_series(
        options, series, scene, area, lambda _, stage: report(0.0, stage), workers, None, tile_size
    )
    real = assemble_result(solution, job, campaign).catalog
    seen, fit = campaign.observations[0], solution.frames[0]

    fluxes = _USUAL_SIGNALS * _flux_noise(seen, fit) if fluxes is None else fluxes
    fluxes = random.permutation(np.resize(random.permutation(fluxes), count))
    passes = list(spread(fluxes, seen.image.masked, fit.psf.fwhm, len(real), random))
    frames = map(partial(Injector(seen, fit).add, random=random), passes)
    # The workers share out the tiles of a large frame, and the passes of any other.
    for_passes, for_tiles = (SERIAL, workers) if job.tile_size else (workers, SERIAL)
    tables = {}
    for index, catalog in for_passes.run(partial(_search, job, for_tiles), frames):
        if isinstance(catalog, Exception):
            raise catalog
        stars = np.add(passes[index], (*seen.image.origin, 0))
        tables[index] = _outcomes(stars, catalog, real, fit.psf.fwhm)
        report(len(tables) / len(passes), f"pass {len(tables)} of {len(passes)}")
    table = vstack([tables[index] for index in range(len(passes))])
    table.meta = {"seed": seed, "passes": len(passes), "settings": options.as_json()}
    if "zero_point" in real.meta:
        table.meta["zero_point"] = real.meta["zero_point"]
    return table


def _flux_noise(seen: Observation, fit: FrameSolution) -> float:
    """Give the error of a faint, lone star's flux, in the catalogue's unit."""
    variance = fit.noise.factor * np.nanmedian(fit.variance[~seen.image.masked])
    power = np.sum(fit.psf.samples**2) / fit.psf.oversampling**2
    middle = np.array([seen.image.shape[::-1]]) / 2
    return float(np.sqrt(variance / power) * seen.image.flux_per_value(middle)[0])


def _search(job: Job, workers: Workers, seen: Observation) -> QTable:
    solution, job = fit_job(job, [seen], workers, None, stop_if_abandoned)
    signal = solution.flux / solution.flux_error
    frame = FittedFrame(seen, solution.frames[0], solution.positions, signal)
    return build_catalog(solution, job, [frame], None)


def _outcomes(stars: Array, catalog: QTable, real: QTable, fwhm: float) -> QTable:
    """Tell which stars have a row. The real ones compete for the rows, and so keep their own."""
    catalog, real = (each[each["flux_fit"].value > 0] for each in (catalog, real))
    fitted, known = (
        np.transpose([each[name].value for name in _FITTED]) for each in (catalog, real)
    )
    rows = match(np.r_[stars, known], fitted, fwhm)[: len(stars)]
    found, unit = rows >= 0, catalog["flux_fit"].unit
    table = QTable({"x": stars[:, 0], "y": stars[:, 1], "flux": stars[:, 2] * unit, "found": found})
    for name in *_FITTED, "flux_err", "flags":
        table[name] = np.full_like(catalog[name], 0 if name == "flags" else np.nan, shape=len(rows))
        table[name][found] = catalog[name][rows[found]]
    return table


def match(stars: Array, fitted: Array, fwhm: float) -> Array:
    """Give each star's row of ``fitted``, or -1, the best pairs first. Both hold x, y and flux."""
    limits = _REACH * fwhm, _REACH * fwhm, np.log(_FLUX_FACTOR)
    these, those = (
        KDTree(np.c_[each[:, :2], np.log(each[:, 2])] / limits) for each in (stars, fitted)
    )
    pairs = these.sparse_distance_matrix(those, 1, p=np.inf, output_type="ndarray")
    rows, is_taken = np.full(len(stars), -1), np.zeros(len(fitted), bool)
    for star, row, _ in np.sort(pairs, order="v"):
        if rows[star] < 0 and not is_taken[row]:
            rows[star], is_taken[row] = row, True
    return rows
