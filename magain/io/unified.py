"""What the results' ``read`` and ``write`` methods share."""

import os
from importlib import import_module
from typing import Any

from astropy.io import registry

from magain.exceptions import InputError


class FileMethod(registry.UnifiedReadWrite):
    """A method that loads the formats on first use, and takes only a file's name."""

    _direction: str

    def __init__(self, instance: Any, cls: type) -> None:
        import_module("magain.io")  # registers the formats
        super().__init__(instance, cls, self._direction, registry=None)

    def _formats(self) -> list[str]:
        column = self._direction.title()
        table = self.registry.get_formats(self._cls, column)
        return list(table["Format"][table[column] == "Yes"])

    @staticmethod
    def _file_name(path: Any) -> str:
        if not isinstance(path, str | bytes | os.PathLike):
            raise InputError(f"Expected a file's name or path, not a {type(path).__name__}.")
        return os.fsdecode(path)


class WriteMethod(FileMethod):
    """A ``write`` method. Subclasses give the docstring, and the suffixes to suggest."""

    _direction = "write"
    _suffixes: str

    def __call__(
        self, path: str | os.PathLike[str], *, format: str | None = None, overwrite: bool = False
    ) -> None:
        name = self._file_name(path)
        try:
            self.registry.write(self._instance, name, format=format, overwrite=overwrite)
        except registry.IORegistryError as error:
            raise InputError(
                f"Cannot tell how to write '{path}'. End its name in {self._suffixes}, "
                f"or set `format` to one of: {', '.join(self._formats())}."
            ) from error
