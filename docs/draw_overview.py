"""Draw the README's picture from the demo's simulated field: ``python docs/draw_overview.py``."""

from pathlib import Path

from matplotlib.figure import Figure

from magain import MCSDeconvolver
from magain.datasets import make_blended_field

if __name__ == "__main__":
    path = Path(__file__).parent / "_static" / "overview.png"
    field = make_blended_field()
    result = MCSDeconvolver(field.psf)(field.frame)
    result.plot(figure=Figure((9, 6.4))).savefig(path, dpi=90)
