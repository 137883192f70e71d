"""Files that appear whole or not at all."""

import errno
import gzip
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path


@contextmanager
def atomic_path(path: str, *, overwrite: bool) -> Iterator[Path]:
    """Give a temporary name to write to, and move that file to ``path`` if all goes well."""
    target = Path(path).expanduser().resolve()
    _check_free(target, path, overwrite)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder; create it", str(target.parent))
    # The suffix stays, since libraries choose a format by it.
    temporary = target.with_name(f".magain-{secrets.token_hex(6)}{target.suffix.lower()}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())  # some file systems report a full disk only now
        _check_free(target, path, overwrite)  # another run may have finished meanwhile
        temporary.replace(target)
    except OSError as error:
        if error.errno is None:  # NumPy reports a short write by its byte counts alone
            cause = f"Could not write the whole file ({error}); check that the disk has room"
            raise OSError(errno.EIO, cause, path) from error
        if error.filename in (None, str(temporary)):
            error.filename = path
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def atomic_file(path: str, *, overwrite: bool) -> Iterator[BufferedIOBase]:
    """Open a binary file as `atomic_path` would name it, compressing if it ends in ``.gz``."""
    with atomic_path(path, overwrite=overwrite) as temporary, temporary.open("wb") as file:
        if str(path).lower().endswith(".gz"):
            with gzip.GzipFile(Path(path).name, "wb", compresslevel=6, fileobj=file) as packed:
                yield packed
        else:
            yield file


def _check_free(target: Path, path: str, overwrite: bool) -> None:
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; name a file", path)
    if target.exists() and not target.is_file():
        raise FileExistsError(errno.EEXIST, "This is a device or a pipe; name a file", path)
    if target.exists() and not overwrite:
        raise FileExistsError(errno.EEXIST, "File exists; pass overwrite=True to replace it", path)
