"""DS9 region files, read whole or not at all."""

import os
import re
import warnings
from typing import TYPE_CHECKING

from magain.exceptions import InputError
from magain.inputs.text import decode, one_line, read_bytes

if TYPE_CHECKING:
    from regions import Regions

_FRAMES = "'image', 'icrs', 'fk5', 'fk4' or 'galactic'"
_OTHER_FRAME = re.compile(r'"(physical|linear|amplifier|detector|tile|wcs\w?)" frame')
#: Warnings about how a region is drawn. Every other one means that a region was dropped.
_COSMETIC = re.compile(r'DS9 meta |DS9 "(?!include)|dashed lines|Found duplicate metadata')
_LABEL = re.compile(r"""\btext\s*=\s*(?:\{([^}\n]*)\}|"([^"\n]*)"|'([^'\n]*)')""", re.IGNORECASE)
_UNCLOSED = re.compile(r"^[^#(\n]*\([^)\n]*$", re.MULTILINE)
#: The parser drops, without a word, a shape that follows a frame or another shape with no ';'.
_FRAME_THEN_SHAPE = re.compile(
    r"((?:^|;)[ \t]*(?:image|icrs|fk[45]|[jb]\d{4}|galactic|ecliptic))[ \t]+(?=[-+a-z])",
    re.IGNORECASE | re.MULTILINE,
)
_RUN_TOGETHER = re.compile(r"^[^#\n]*\)[^\w#;{\n]*[a-z]+ *\(.*", re.IGNORECASE | re.MULTILINE)
#: A box or an ellipse with only its centre and size. DS9 needs neither brackets nor commas.
_NO_ANGLE = re.compile(
    r"((?:^|;)[^\w#;\n]*(?:box|ellipse)(?:[ \t,(]+[^\s,()#;|]+){4})(?=[ \t]*(?:[)#;|]|$))",
    re.IGNORECASE | re.MULTILINE,
)


def read_regions(path: str | os.PathLike[str]) -> "Regions":
    """Read a DS9 region file. One that has no region, or any that cannot be read, is an error."""
    content = read_bytes(path)
    try:
        regions = parse_regions(decode(content)[0])
        if len(regions) == 0:
            raise InputError("It has no regions. Give one, such as 'image; circle(33,33,3)'.")
    except InputError as error:
        raise InputError(f"Cannot read the regions in '{path}'. {error}") from error
    return regions


def parse_regions(text: str) -> "Regions":
    """Parse the text of a DS9 region file, keeping labels as they were written."""
    # Importing regions is slow, and most runs have no use for it.
    from regions import Regions

    # The parser would turn the label 007 into the number 7, so it only gets to see an index.
    labels: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        labels.append("".join(match.groups("")))
        return f"text={{label{len(labels) - 1}}}"

    text = _LABEL.sub(set_aside, text).replace("\N{MINUS SIGN}", "-")
    if cut := _UNCLOSED.search(text):
        raise InputError(f"'{one_line(cut[0])}' lacks its ')'. Complete the line, or delete it.")
    if joined := _RUN_TOGETHER.search(text):
        raise InputError(f"'{one_line(joined[0])}' joins two shapes. Give each its own line.")
    text = _FRAME_THEN_SHAPE.sub(r"\1;", text)
    text = _NO_ANGLE.sub(r"\1,0", text)  # DS9's default, which the parser lacks
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            regions = Regions.parse(text, format="ds9")
        except Exception as error:  # The parser lets errors of many kinds through.
            raise InputError(
                f"It is not in DS9's format ({one_line(error)}). Save it again from DS9."
            ) from error
    for warning in caught:
        if issubclass(warning.category, UserWarning) and not _COSMETIC.match(str(warning.message)):
            raise InputError(_explain(str(warning.message)))

    written = {f"label{index}": label for index, label in enumerate(labels)}
    for region in regions:
        if region.meta.get("text") in written:
            region.meta["text"] = written[region.meta["text"]]
        if getattr(region, "text", None) in written:
            region.text = written[region.text]
    return regions


def _explain(warning: str) -> str:
    if frame := _OTHER_FRAME.match(warning):
        return f"It uses DS9's '{frame[1]}' frame. Save it in the frame {_FRAMES}."
    if warning.startswith("A coordinate frame was not found"):
        return f"It names no coordinate frame. Begin it with a line that says {_FRAMES}."
    cause = one_line(warning).removesuffix(", skipping")
    return f"A region in it cannot be used ({cause}). Correct that line, or delete it."
