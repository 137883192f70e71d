"""Files that appear whole or not at all."""

import errno
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(path: str, *, overwrite: bool) -> Iterator[Path]:
    """Give a temporary name to write to, and move that file to ``path`` if all goes well."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder; name a file", path)
    if target.exists() and not overwrite:
        raise FileExistsError(errno.EEXIST, "File exists; pass overwrite=True to replace it", path)
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder; create it", str(target.parent))
    # The suffix stays, since it selects compression.
    temporary = target.with_name(f".magain-{secrets.token_hex(6)}{target.suffix.lower()}")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
