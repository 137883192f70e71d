"""Real runs, slowed down ten times, are replayed through the bar."""

import io
import re

from magain.cli.progress import ProgressBar
from magain.inputs.series import Series, Variation
from magain.pipeline.progress import Parts

# fmt: off
#: Seconds and fractions, of 49 tiles with no PSF given.
TILES = [
    (19, 0.104), (50, 0.177), (77, 0.25), (104, 0.324), (127, 0.397), (148, 0.47), (173, 0.543),
    (193, 0.616), (213, 0.689), (230, 0.762), (251, 0.835), (274, 0.909), (307, 0.982), (315, 1),
]
#: When each of 16 frames of 512 pixels a side was calibrated, and the fit of 96 pixels a side.
FRAMES = [10, 16, 23, 29, 36, 42, 49, 57, 64, 70, 77, 84, 90, 97, 103, 110]
JOINT_FIT = [
    (110, 0.0), (113, 0.13), (115, 0.23), (118, 0.31), (120, 0.38), (123, 0.43), (127, 0.46),
    (132, 0.63), (134, 0.87), (134, 0.9), (135, 0.92), (135, 1.0),
]
# fmt: on


class Terminal(io.StringIO):
    def isatty(self):
        return True


def assert_time_left_is_fair(marks):
    """Check from a fifth of the time on, until the last twentieth."""
    screen, now, end, ratios = Terminal(), 0, marks[-1][0], []
    bar = ProgressBar(screen, lambda: now)
    for now, fraction in [(0, 0), *marks]:
        bar(fraction, "")
        if 0.2 <= now / end < 0.95:
            minutes, seconds = re.findall(r"about (\d+):(\d+) left", screen.getvalue())[-1]
            ratios.append((60 * int(minutes) + int(seconds)) / (end - now))
    assert len(ratios) > 8
    assert 0.5 < min(ratios) <= max(ratios) < 2


def test_time_left_of_tiles():
    assert_time_left_is_fair(TILES)


def test_time_left_of_a_series_and_its_joint_fit():
    fractions = []
    parts = Parts(lambda fraction, _: fractions.append(fraction))
    parts.expect(Series(["night.fits"] * 16, [None] * 16, None, Variation()), 512**2, 96**2, 1)
    for done in range(1, 17):
        parts.calibrating(done / 16, "")
    for _, fraction in JOINT_FIT:
        parts.rest()(fraction, "")
    assert_time_left_is_fair([*zip(FRAMES + [now for now, _ in JOINT_FIT], fractions, strict=True)])
