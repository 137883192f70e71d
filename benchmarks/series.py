"""Time and memory of a small target in many large frames, and the cost of one more night."""

import argparse
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from processes import run_python

STAMP = 30  # pixels on each side of a star


def write_night(path: Path, index: int, side: int) -> None:
    """Draw constant Moffat stars, with a blended pair in the middle, in a night's own weather."""
    field, night = np.random.default_rng(0), np.random.default_rng(index + 1)
    count = side**2 // 8000
    xy = np.r_[side / 2 + np.array([[0, 0], [3.6, 2.1]]), field.uniform(50, side - 50, (count, 2))]
    flux = np.r_[6e4, 3e4, 10 ** field.uniform(3, 5.3, count)] * night.uniform(0.6, 1)
    shift, width = night.uniform(-15, 15, 2), night.uniform(2.8, 5) / 1.02
    image = np.full((side, side), 300.0)
    for (x, y), light in zip(xy + shift, flux, strict=True):
        rows, columns = (np.arange(int(at) - STAMP, int(at) + STAMP) for at in (y, x))
        squares = ((columns - x) ** 2 + (rows[:, None] - y) ** 2) / width**2
        image[np.ix_(rows, columns)] += light * 2 / (np.pi * width**2) * (1 + squares) ** -3
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ("RA---TAN", "DEC--TAN"), (150, 2)
    wcs.wcs.crpix, wcs.wcs.cdelt = side / 2 + 1 + shift, (-1e-4, 1e-4)
    header = wcs.to_header()
    header.update({"MJD-OBS": 6e4 + index, "EXPTIME": 300, "GAIN": 1, "BUNIT": "adu"})
    fits.writeto(path, night.poisson(image).astype(np.uint16), header)


def fit(folder: Path, count: int) -> dict[str, float]:
    """Fit the first frames with a checkpoint, and give this process's figures."""
    from astropy.coordinates import SkyCoord

    import magain

    read_files, marks = [], []

    def read(path):
        read_files.append(path)
        return magain.read_frame(path)

    start = time.perf_counter()
    result = magain.MultiFrameMCSDeconvolver(variable=True)(
        sorted(folder.glob("*.fits"))[:count],
        read=read,
        target=SkyCoord(150, 2, unit="deg"),
        size=48,
        flux_scale="stars",
        checkpoint=folder / "checkpoint",
        workers=1,
        progress=lambda _, stage: marks.append((time.perf_counter(), stage)),
    )
    end = time.perf_counter()
    joint = next(when for when, stage in marks if not stage.startswith("frame "))
    curves = result.light_curves["flux"].value.reshape(-1, count)
    brightest = curves[np.nanmean(curves, axis=1).argmax()]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "files read": len(read_files),
        "calibration, s": joint - start,
        "joint fit, s": end - joint,
        "peak memory, MB": peak / (1e6 if sys.platform == "darwin" else 1e3),
        "scatter, %": 100 * np.nanstd(brightest) / np.nanmean(brightest),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100, help="of the first run (default: 100)")
    parser.add_argument("--side", type=int, default=2048, help="in pixels (default: 2048)")
    parser.add_argument("--fit", type=Path, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.fit:
        print(json.dumps(fit(args.fit, args.frames)))
        return
    with tempfile.TemporaryDirectory() as folder:
        for index in range(args.frames + 1):
            write_night(Path(folder, f"{index:05}.fits"), index, args.side)
        for count in args.frames, args.frames + 1:
            printed, _ = run_python(__file__, "--fit", folder, "--frames", count)
            figures = "; ".join(f"{name} {each:.4g}" for name, each in json.loads(printed).items())
            print(f"{count} frames: {figures}", flush=True)


if __name__ == "__main__":
    main()
