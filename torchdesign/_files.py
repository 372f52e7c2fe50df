"""Writing a file so that a crash leaves either the old one or the new one."""

import os
import uuid
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes) -> None:
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, f"Cannot write {path}: {error.strerror}. Nothing was changed") from None
    finally:
        if draft.exists():
            draft.unlink()


def is_sqlite(path: PathLike) -> bool:
    """Whether the file starts as an SQLite database does, and so may be a campaign."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(16) == b"SQLite format 3\0"
