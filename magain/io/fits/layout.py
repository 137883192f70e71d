"""Which of a file's images is the frame, and which hold its noise and its flags."""

import os
import re
from contextlib import ExitStack
from pathlib import Path

from magain.exceptions import InputError
from magain.io.fits.file import FilePath, HDUKey, StoredImage, find_image, only_image, open_images

NOISE_ROLES = "error", "variance", "weight"
#: Extension names, which may follow a chip's name, as in ``CHIP1.ERR``.
_ROLES = {
    "science": "SCI|SCIENCE|IMAGE|DATA|FLUX",
    "error": "ERR|ERRORS?|ERRS|UNCERT|UNCERTAINTY|UNC|SIGMA|STDDEV|RMS|NOISE",
    "variance": "VAR|VARIANCE|STAT",
    "weight": "IVAR|INVVAR|IVM|WHT|WGT|WEIGHTS?|WEIGHTMAP",
    "mask": "DQ|MASK|MSK|BPM|QUAL|QUALITY",
    "psf": "PSF|PSFIMAGE|EPSF|PRF",
    "other": "WCSDVARR|D2IMARR|AREA|CON|CTX|FLAGS(_.*)?|VAR_.*",
}
#: What `~astropy.nddata.CCDData` writes to tell its kinds of uncertainty apart.
_UNCERTAINTY_TYPES = {
    "StdDevUncertainty": "error",
    "VarianceUncertainty": "variance",
    "InverseVariance": "weight",
}


def role_of(image: StoredImage) -> str | None:
    """Return what an image holds, as far as its name tells."""
    if role := _UNCERTAINTY_TYPES.get(image.header.get("UTYPE")):
        return role
    name = re.sub("^INV(ERSE)?[._ -]?VAR(IANCE)?$", "IVAR", image.name)
    for prefix in "", ".*[._]":
        for role, names in _ROLES.items():
            if re.fullmatch(f"{prefix}({names})([._]?[0-9]+)?", name):
                return role
    return None


def choose_frame(images: list[StoredImage], hdu: HDUKey | None) -> StoredImage:
    """Return the image that the user names, or else the only one that can be the frame."""
    if hdu is not None:
        return find_image(images, hdu, "hdu=")
    return only_image(_frames(images) or images, "hdu=")


def own_companions(images: list[StoredImage], frame: StoredImage, role: str) -> list[StoredImage]:
    """Return the images in the frame's file that play this role for the frame's chip."""
    chips = _frames(images)
    if frame not in chips:
        return []
    if len(chips) == 1:
        return [image for image in images if role_of(image) == role]
    chips = [chip for chip in chips if chip.version == frame.version]
    found = [image for image in images if role_of(image) == role and image.version == frame.version]
    if len(chips) == 1 or not found:
        return found
    if len(found) == len(chips):
        return [found[chips.index(frame)]]
    raise InputError(
        f"It is unclear whether {found[0]} belongs to {frame}. "
        f"Name the right extension, as in {role}='{frame.path.name}[{found[0].index}]'."
    )


def open_companion(name: FilePath, frame: StoredImage, role: str, files: ExitStack) -> StoredImage:
    """Open ``file`` or ``file[extension]``, and return the image for the frame's chip."""
    match = isinstance(name, str | os.PathLike) and re.fullmatch(r"(.+)\[(.+)\]", os.fspath(name))
    if match and not Path(name).exists():
        images = files.enter_context(open_images(match[1]))
        return find_image(images, match[2], f"{role}='file[number]'")

    images = files.enter_context(open_images(name))
    candidates = [image for image in images if role_of(image) == role] or _frames(images)
    if images[0].path.samefile(frame.path):
        candidates = [image for image in candidates if role_of(image) == role]
    if not candidates:
        raise InputError(
            f"No extension of '{name}' is named as a {role} map. Use the argument for what it "
            f"holds, or name the extension, as in {role}='{name}[{images[-1].index}]'."
        )
    if len(candidates) > 1:
        namesakes = [image for image in candidates if image.name and image.name == frame.name]
        candidates = namesakes or candidates
        if len({image.version for image in candidates}) > 1:
            candidates = [one for one in candidates if one.version == frame.version] or candidates
    image = only_image(candidates, f"{role}='file[number]'")
    for key in "CCDNUM", "CCDCHIP":
        if key in image.header and image.header[key] != frame.header.get(key, image.header[key]):
            raise InputError(
                f"{image} is for another chip than {frame}: their {key} differ. "
                f"Give {role}= the file that belongs to this frame."
            )
    return image


def plane_of(companion: StoredImage, frame: StoredImage, plane: int) -> int:
    """Return the companion's plane for this one of the frame; a 2-D map serves a whole cube."""
    if companion.shape not in (frame.shape, frame.shape[-2:]):
        raise InputError(
            f"{companion} has shape {companion.shape} but {frame} has {frame.shape}. "
            "Give a map with one value for each pixel of the frame."
        )
    return plane if companion.shape == frame.shape else 0


def _frames(images: list[StoredImage]) -> list[StoredImage]:
    unknown = [image for image in images if role_of(image) is None]
    if named := [image for image in images if role_of(image) == "science"]:
        return [image for image in unknown if image.index == 0] + named
    return unknown
