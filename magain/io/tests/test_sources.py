import gzip
import io
import warnings
from contextlib import suppress

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits, votable
from astropy.table import QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from magain import MCSDeconvolver
from magain.exceptions import InputError, MagainWarning
from magain.inputs.ds9 import read_regions
from magain.io.sources import read_sources
from magain.tests.scenes import PSF, as_frame, draw, real_data, tangent_wcs

STARS = Table({"name": ["007", "1e3"], "x": [10.5, 30.0], "y": [20.25, 40.0]})
SKY = SkyCoord([187.5, 15.0], [-0.5, 20.25], unit="deg")
DS9 = "image\npoint(11.5,21.25) # text={007}\ncircle(31,41,3) # text={1e3}\n"
SEXTRACTOR = """\
#   1 NUMBER     Running object number
#   2 FLUX_APER  Flux vector                 [count]
#   4 X_IMAGE    Object position along x     [pixel]
#   5 Y_IMAGE    Object position along y     [pixel]
   1  5.0 6.0  11.5  21.25
   2  7.0 8.0  31.0  41.0
"""


def saved(table, format):
    file = io.StringIO() if format.startswith("ascii") else io.BytesIO()
    table.write(file, format=format)
    content = file.getvalue()
    return content.encode() if isinstance(content, str) else content


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "stars.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sources(path, **options)

    return read


SAME_STARS = {
    "csv": "name,x,y\n007,10.5,20.25\n1e3,30,40\n",
    "spreadsheet": "Stars;;;\r\n;;;\r\nID;X;Y;\r\n007;10,5;20,25;\r\n;;;\r\n1e3;30;40;\r\n",
    "quoted": 'sep=,\n"Name", "x_0", "y_0"\n"007", "10,5" ,"20,25"\n"1e3",30,40',
    "title naming x and y": "The x y list\nof 2024\nname\tx\ty\r007\t10.5\t20.25\r1e3\t30\t40",
    "commented header": "# y x swapped?\n# id x y\n007 10.5 20.25 # bright\n\n1e3 30 40\n",
    "comment below": "id x y\n# not y x\n007 10.5 20.25\nid x y\n1e3 30 40\n",
    "units": "name  X [pix]  Y (px)\n----  ---  ---\n007 10.5 20.25\n1e3 30 40\n",
    "1-based": "name,x (1-based),y (1-based)\n007,11.5,21.25\n1e3,31,41\n",
    "bars": "| name | x | y |\n|---|---|---|\n| 007 | 10.5 | 20.25 |\n| 1e3 | 30 | 40 |\n",
    "remarks": 'name,x,y,remark\n007,10.5,20.25,"two\n# lines"\n1e3,30,40\n',
    "stray quote": 'name,x,y,remark\n007,10.5,20.25,"faint\n1e3,30,40,\n',
    "SExtractor's names": "id,XWIN_IMAGE,YWIN_IMAGE\n007,11.5,21.25\n1e3,31,41\n",
    "pasted": "```csv\nname,x,y\n,-,-\n007,10.5,20.25\n1e3,30,40\n```\n",
    "ds9": DS9,
    "gzip": gzip.compress(saved(STARS, "fits"), mtime=0),
    **{
        format: saved(STARS, format)
        for format in ("ascii.ecsv", "ascii.csv", "ascii.ipac", "fits", "votable")
    },
    **{
        encoding: "Étoiles\nname,x,y\n007,10.5,20.25\n1e3,30,40\n".encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252", "mac-roman")
    },
}


@pytest.mark.parametrize("form", SAME_STARS)
def test_every_form_gives_the_same_list(read, form):
    sources = read(SAME_STARS[form])
    assert isinstance(sources, QTable)
    assert sources.colnames[:3] == STARS.colnames
    for name in STARS.colnames:
        assert_array_equal(sources[name], STARS[name])


def test_sextractor_counts_from_one(read):
    sources = read(SEXTRACTOR)
    assert list(sources["name", "x", "y"][0]) == ["1", 10.5, 20.25]
    assert sources["FLUX_APER"][1] == 7 * u.count
    assert read(SEXTRACTOR, origin=0)["x"][0] == 11.5
    assert read("x y\n1 2", origin=1)["x"][0] == 0
    assert read(DS9, origin=1)["x"][0] == 10.5


@pytest.mark.parametrize(
    "content",
    [
        "RA,Dec\n187.5,-0.5\n15,20.25",
        "RAJ2000;DEJ2000\n187,500;\N{MINUS SIGN}0,500\n15,000;+20,250",
        "ra dec\n12:30:00 -00:30:00\n01:00:00.0 +20:15",
        "ra dec mag\n12 30 00 -00 30 00 5\n01 00 00 +20 15 00 6",
        "R.A. (J2000),Dec. (J2000)\n12h30m00s,-0°30'00\"\n15d,20d15m",
        "ra (hours),dec (deg)\n12.5,-0.5\n1,20.25",
        "ra\tdec\nh\tdeg\n---\t---\n12.5\t-0.5\n1\t20.25",
        "icrs\npoint(12:30:00,-0:30:00)\npoint(15,20.25)",
        saved(QTable({"where": SKY}), "ascii.ecsv"),
        saved(QTable({"where": SKY}), "fits"),
        saved(Table({"RA": SKY.ra.rad * u.rad, "DEC": SKY.dec.rad * u.rad}), "votable"),
    ],
    ids=range(11),
)
def test_sky_positions(read, content):
    assert read(content)["skycoord"].separation(SKY).arcsec.max() < 1e-6


def test_other_sky_frames(read):
    galactic = read("GLON GLAT\n10:30:00 1")["skycoord"]
    assert (galactic.l.deg[0], galactic.b.deg[0]) == (10.5, 1)
    assert read("RA (B1950),Dec (B1950)\n10,1")["skycoord"].frame.name == "fk4"
    old = Table({"ra": [10.0], "dec": [1.0]}, meta={"RADESYS": "FK5", "EQUINOX": 1975.0})
    assert read(saved(old, "fits"))["skycoord"].equinox.jyear == 1975

    document, file = votable.from_table(old), io.BytesIO()
    document.resources[0].coordinate_systems.append(votable.tree.CooSys(ID="c", system="eq_FK4"))
    document.get_first_table().fields[0].ref = "c"
    document.to_xml(file)
    assert read(file.getvalue())["skycoord"].frame.name == "fk4"


def test_spitzer_catalogue():
    sources = read_sources(real_data("astropy_data/spitzer_example_catalog.xml"))
    assert (len(sources), sources["f4_5"].unit) == (224, u.mJy)
    assert_allclose(sources["skycoord"].l.deg[0], 18.384317)


def test_other_columns_are_kept(read):
    sources = read("id,name,x,y,Variable,flux,tile\n1,NA,1,2,TRUE,1.5,01\n2,,,,,,02\n")
    assert sources.colnames == ["name", "x", "y", "variable", "id", "flux", "tile"]
    assert sources["name"].tolist() == ["NA", None]
    assert sources["variable"].dtype == bool
    assert sources["variable"].tolist() == [True, False]
    assert sources["flux"].tolist() == [1.5, None]
    assert sources["tile"].tolist() == ["01", "02"]
    assert np.isnan(sources["x"][1])


@pytest.mark.parametrize("format", ["ascii.ecsv", "ascii.csv", "fits", "votable"])
def test_booleans_and_long_ids(read, format):
    table = Table({"id": [2**62 + 1, 2], "x": [1, 2], "y": [3, 4], "variable": [True, False]})
    sources = read(saved(table, format))
    assert sources["name"][0] == str(2**62 + 1)
    assert sources["variable"].tolist() == [True, False]


def test_votable_edited_by_hand(read):
    text = saved(STARS, "votable").decode().replace("utf-8", "windows-1252")
    assert read(text.replace("007", "Étoile 7").encode("cp1252"))["name"][0] == "Étoile 7"


@pytest.fixture(scope="module", params=[None, tangent_wcs()], ids=["pixels", "sky"])
def result(request):
    stars = [[12.0, 14.0, 1e4], [22.0, 20.0, 1e4], [10.0, 25.0, 1e4]]
    sources = Table(rows=stars, names=("x", "y", "flux"))
    sources["name"] = ["007", "α Cen; #2", "1e3"]
    frame = as_frame(draw(np.array(stars), (32, 32)), wcs=request.param)
    return MCSDeconvolver(PSF, refine_psf=False)(frame, sources=sources)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot", "reg"])
def test_our_own_catalogues_read_back(result, tmp_path, suffix):
    result.write(tmp_path / f"catalog.{suffix}")
    sources, catalog = read_sources(tmp_path / f"catalog.{suffix}"), result.catalog
    assert sources["name"].tolist() == catalog["name"].tolist()
    if suffix == "reg" and "ra" in catalog.colnames:
        fitted = SkyCoord(catalog["ra"], catalog["dec"])
        assert sources["skycoord"].separation(fitted).arcsec.max() < 1e-5
    else:
        assert_allclose([sources["x"], sources["y"]], [catalog["x_fit"], catalog["y_fit"]])


def test_text_with_a_unit_is_kept(read):
    assert read(SEXTRACTOR.replace("7.0", "lost"))["FLUX_APER"][1] == "lost"


def test_names_with_spaces(read):
    assert read('name x y\nNGC 346   1   2\n"M 2" 3 4')["name"].tolist() == ["NGC 346", "M 2"]


def test_a_header_alone_is_an_empty_list(read):
    assert len(read("name,x,y\n")) == len(read("ra dec")) == 0


def test_thousands(read):
    assert list(read('x,y\n"1,234.5",2')[0]) == list(read("x;y\n1.234,5;2")[0]) == [1234.5, 2]


def test_a_guessed_code_page_is_reported(read):
    with pytest.warns(MagainWarning, match="Étoile.*`encoding`"):
        assert read("name,x,y\nÉtoile,1,2".encode("cp1252"))["name"][0] == "Étoile"
    assert read("name,x,y\nЖ,1,2".encode("cp1251"), encoding="cp1251")["name"][0] == "Ж"


def test_a_name_that_looks_like_a_comment_is_reported(read):
    with pytest.warns(MagainWarning, match="Line 2.*'#1'"):
        assert read('name,x,y\n#1,1,2\n"#2",3,4')["name"].tolist() == ["#2"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("10 20\n30 40", "pixels or degrees"),
        ("x,y\n10,5,20,25", "Line 2.*4 values"),
        ("id,x,y,flux\n1,2,3,4\n2,3,4", "Line 3.*3 values"),
        ("x\ty\n1,234\t5", "'1,234' on line 2 is ambiguous"),
        ("x;y\n1.234;5,5", "'1.234' on line 2 is ambiguous"),
        ("x,y\n1,2\n\n3,4o", "'4o' on line 4 is not a number"),
        ("x,y\none,two\nx,y\n1,2", "'one' on line 2"),
        ("id,x,y\nA,1,2\nTotal,1,2", "Line 3.*summary"),
        ("x,X,y\n1,2,3", "mean the same"),
        ("x,x,y\n1,2,3", "mean the same"),
        ("x (arcsec),y (arcsec)\n1,2", "in 'arcsec'"),
        ("ra,dec\n20,187", "swapped"),
        ("ra,dec\n187:30:00,1:00:00", "24 hours"),
        ("ra,dec\n12:75:00,1:00:00", "60 minutes"),
        ("x,y,variable\n1,2,maybe", "neither true nor false"),
        ("physical\npoint(1,2)", "'physical' frame"),
        ("image\n-circle(1,2,3)", "excluded"),
        ("image\npoint(1,2)\nfk5\npoint(1,2)", "mixes"),
        (b"PK\x03\x04", "as CSV"),
        ('<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', "another file"),
    ],
)
def test_unclear_lists_are_refused_with_the_cause(read, content, cause):
    with pytest.raises(InputError, match=rf"stars\.txt.*{cause}"):
        read(content)


def test_bad_options(read):
    with pytest.raises(InputError, match="origin"):
        read("x y\n1 2", origin=2)
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        read("x y\n1 2", encoding="klingon")


def test_fits_needs_exactly_one_list(read):
    def file_of(*tables):
        file = io.BytesIO()
        fits.HDUList([fits.PrimaryHDU(), *map(fits.table_to_hdu, tables)]).writeto(file)
        return file.getvalue()

    assert len(read(file_of(Table({"a": [1]}), STARS))) == 2
    with pytest.raises(InputError, match="2 tables"):
        read(file_of(STARS, STARS))
    with pytest.raises(InputError, match="no table"):
        read(file_of())


@pytest.mark.parametrize(("format", "length"), [("fits", 5770), ("votable", -60)])
def test_a_cut_table_is_not_a_shorter_list(read, format, length):
    with pytest.raises(InputError, match="cut short"):
        read(saved(STARS, format)[:length])


@st.composite
def damaged_lists(draw):
    sky = ["ra dec\n12:30:00 -00:30:00\n", "fk5\ncircle(12:30:00,-0:30:00,3')\n"]
    content = draw(st.sampled_from([*SAME_STARS.values(), SEXTRACTOR, *sky]))
    content = content.encode() if isinstance(content, str) else content
    marks = st.text(",;\t\n \"'#|-.:()[]exy09", max_size=4).map(str.encode)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        patch = draw(marks | st.binary(max_size=4))
        removed = draw(st.sampled_from([0, 1, len(patch), len(content)]))
        content = content[:start] + patch + content[start + removed :]
    return content


@settings(max_examples=300, derandomize=True)
@given(content=damaged_lists())
def test_damaged_lists_end_in_our_own_errors(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(content)
    with suppress(InputError):
        assert len(read_regions(path)) > 0
    with suppress(InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", MagainWarning)
        sources = read_sources(path)
        assert "skycoord" in sources.colnames or sources["x"].dtype == sources["y"].dtype == float
