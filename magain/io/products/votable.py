"""The catalogue, the extended objects or the light curves as a VOTable."""

import re
import warnings
from io import BytesIO
from typing import Any

import astropy.units as u
from astropy.io.votable import tree
from astropy.io.votable.exceptions import W50

from magain._records import ResultRecord
from magain.io.products.columns import PlainColumn, plain_column
from magain.io.products.provenance import provenance
from magain.io.products.spelling import printable, standard_unit, to_json
from magain.machine.atomic import atomic_file

_SYSTEM = "icrs"
_ON_THE_SKY = "ra", "dec"
_DESCRIPTIONS = {
    "catalog": "Point sources from an MCS deconvolution",
    "extended": "Extended objects from an MCS deconvolution",
    "light_curves": "Light curves from an MCS deconvolution",
}
_DATATYPES = {"b1": "boolean", "i2": "short", "i4": "int", "i8": "long", "f4": "float"}


def write_votable(title: str, result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the result's table of this name as VOTable 1.4, with its systems, UCDs and settings."""
    text = BytesIO()
    with warnings.catch_warnings():
        # VOUnits allows units that it does not know (electron) or deprecates (erg).
        warnings.simplefilter("ignore", W50)
        warnings.simplefilter("ignore", u.UnitsWarning)
        # Astropy's C writer overruns its buffer by a byte if a row fills it exactly
        # (astropy/astropy#20419). The Python one takes a quarter longer.
        _document(title, result).to_xml(text, _debug_python_based_parser=True)
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(text.getvalue())


def _document(title: str, result: ResultRecord) -> tree.VOTableFile:
    rows = result._required(title)
    columns = [plain_column(rows, name) for name in rows.colnames]
    document = tree.VOTableFile(version="1.4")
    resource = tree.Resource()
    document.resources.append(resource)
    if any(column.name in _ON_THE_SKY for column in columns):
        resource.coordinate_systems.append(tree.CooSys(ID=_SYSTEM, system="ICRS"))
    for scale in sorted({column.time_scale for column in columns if column.time_scale}):
        resource.time_systems.append(
            tree.TimeSys(
                ID=f"time_{scale}",
                timeorigin="MJD-origin",
                timescale=scale.upper(),
                refposition="TOPOCENTER",
                config={"version_1_4_or_later": True},
            )
        )
    table = tree.TableElement(document, name=title)
    table.description = _DESCRIPTIONS[title]
    resource.tables.append(table)

    facts = provenance(result)
    for number, note in enumerate(facts.pop("notes"), 1):
        table.infos.append(tree.Info(ID=f"note_{number}", name="note", value=printable(note)))
    settings = facts.pop("settings")
    table.params.extend(_param(document, name, value) for name, value in (settings | facts).items())
    table.fields.extend(_field(document, column) for column in columns)
    table.create_arrays(len(rows))
    for field, column in zip(table.fields, columns, strict=True):
        table.array[field.ID] = column.printable_values()
        table.array.mask[field.ID] = column.mask
    return document


def _identifier(name: str) -> str:
    """Spell a name as XML allows, and so that no two become one."""
    return re.sub(r"[^\w.-]", lambda match: f"_x{ord(match[0]):02X}_", name, flags=re.ASCII)


def _param(document: tree.VOTableFile, name: str, value: Any) -> tree.Param:
    datatype = {bool: "boolean", int: "long", float: "double"}.get(type(value), "unicodeChar")
    is_text = datatype == "unicodeChar"
    if is_text:
        value = printable(value) if isinstance(value, str) else to_json(value)
    return tree.Param(
        document,
        ID=f"param_{_identifier(name)}",
        name=name,
        datatype=datatype,
        arraysize="*" if is_text else None,
        value=value,
    )


def _field(document: tree.VOTableFile, column: PlainColumn) -> tree.Field:
    datatype = _DATATYPES.get(column.values.dtype.str[1:], "double")
    field = tree.Field(
        document,
        ID=_identifier(column.name) if column.ucd else None,
        name=printable(column.name),
        datatype="unicodeChar" if column.is_text else datatype,
        arraysize="*" if column.is_text else None,
        ucd=column.ucd,
        ref=_SYSTEM if column.name in _ON_THE_SKY else None,
    )
    if column.time_scale:
        field.ref = f"time_{column.time_scale}"
    if column.description:
        field.description = printable(column.description)
    if column.unit not in (None, u.dimensionless_unscaled):
        field.unit = standard_unit(column.unit, "vounit")
    return field
