"""A fit as the user asked for it, and its translation into calls of the public API."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

import magain
from magain.ginga.frames import DisplayedImage
from magain.ginga.task import Progress

if TYPE_CHECKING:
    from magain import MCSResult


@dataclass(frozen=True, kw_only=True)
class Request:
    """Everything that a fit needs, so that the user may go on working while it runs."""

    image: DisplayedImage
    region: Any
    sources: list[tuple[float, float]]
    search: bool
    psf_path: Path | None
    psf_options: dict[str, Any]
    settings: dict[str, Any]

    def fit(self, progress: Progress) -> "MCSResult":
        """Read the inputs and deconvolve."""
        progress(0, "reading")
        psf = magain.read_psf(self.psf_path, **self.psf_options) if self.psf_path else None
        deconvolver = magain.MCSDeconvolver(psf, **self.settings)
        frame = self.image.frame()
        sources = None
        if self.sources or not self.search:
            sources = Table(np.reshape(self.sources, (-1, 2)), names=["x", "y"])
        progress(0, "starting (a first run also compiles)")
        result = deconvolver(
            frame, sources=sources, search=self.search, region=self.region, progress=progress
        )
        progress(1, "displaying")  # the last chance to cancel
        return result

    def save(self, result: "MCSResult", path: Path, *, overwrite: bool) -> None:
        """Write this fit's result, but never over what it was made from."""
        if path.exists():
            inputs = [Path(each) for each in (self.image.path, self.psf_path) if each]
            if any(each.exists() and each.samefile(path) for each in inputs):
                raise magain.InputError(f"{path} is an input of the fit. Choose another name.")
            if not overwrite:
                raise magain.InputError(f"{path} exists. Choose another name, or tick Overwrite.")
        result.write(path, overwrite=overwrite)
