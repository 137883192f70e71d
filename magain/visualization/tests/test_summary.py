import subprocess
import sys
from xml.etree import ElementTree

from magain.io.tests.results import make_result
from magain.visualization.tests.results import measured_psf, monitored


def test_a_result_prints_its_summary_and_keeps_its_repr():
    result = make_result(converged=False, notes=tuple(f"Note {n}." for n in range(30)))
    text = str(result)
    for phrase in "4: 3 clean, 1 flagged", "DID NOT CONVERGE", "NO_OVERLAP", "and 26 more":
        assert phrase in text
    assert len(text.splitlines()) < 25
    assert repr(result).startswith("<MCSResult sources=4 ")


def test_several_frames_are_named_by_number():
    text = " ".join(str(monitored()).split())
    assert "2 of 3 used; the reference is frame 0" in text
    assert "frame 1: skipped" in text


def test_notes_stay_text():
    result = make_result(notes=("<b>bold</b> & \x1b[2J",))
    table = ElementTree.fromstring(result._repr_html_())
    cells = {row.find("th").text: row.find("td") for row in table}
    assert cells["Notes"].text == "<b>bold</b> & ?[2J"
    assert "flux_fit" in cells["Brightest"].find("pre").text
    assert "\x1b" not in str(result)


def test_a_psf_prints_its_summary():
    result = measured_psf()
    for text in str(result), result._repr_html_():
        assert "FWHM 3.00 +- 0.01 pixels" in text
        assert "2 used; not used: 1 saturated" in text


def test_summaries_need_no_matplotlib():
    code = "import sys, magain.visualization.summary; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
