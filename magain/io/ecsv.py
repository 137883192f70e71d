"""The catalogue as ECSV."""

from magain.io.atomic import atomic_path
from magain.result import MCSResult


def write_ecsv(result: MCSResult, path: str, *, overwrite: bool = False) -> None:
    """Write the catalogue, with its units and the result's notes."""
    with (
        atomic_path(path, overwrite=overwrite) as temporary,
        temporary.open("w", encoding="utf-8", newline="") as file,
    ):
        result.catalog.write(file, format="ascii.ecsv")
