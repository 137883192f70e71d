"""The catalogue, the extended objects or the light curves as ECSV."""

from io import StringIO

from astropy.table import Column, MaskedColumn, QTable

from magain._records import ResultRecord
from magain.io.products.columns import plain_column
from magain.io.products.provenance import provenance
from magain.machine.atomic import atomic_file


def write_ecsv(name: str, result: ResultRecord, path: str, *, overwrite: bool = False) -> None:
    """Write the result's table of this name."""
    write_table(result._required(name), result, path, overwrite)


def write_table(table: QTable, result: ResultRecord, path: str, overwrite: bool) -> None:
    """Write a table, with its units and the result's settings and notes."""
    table = table.copy()
    table.meta.update(provenance(result))
    for name in table.colnames:
        given = table[name]
        if isinstance(given, Column) and given.ndim == 1 and given.dtype.kind in "SU":
            column = plain_column(table, name)
            table[name] = MaskedColumn(
                column.printable_values(), mask=column.mask, description=column.description
            )
    text = StringIO(newline="")
    table.write(text, format="ascii.ecsv")
    with atomic_file(path, overwrite=overwrite) as file:
        file.write(text.getvalue().encode())
