"""Writing a file whole or not at all."""

import contextlib
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a folder or a device, not a file")
    if path.exists() and _is_a_stream(path):
        raise OSError(f"{path} is an open stream, such as standard output, and is never replaced")
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & 0o222):
        raise PermissionError(f"{path} is read-only")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")


def _is_a_stream(path: Path) -> bool:
    """Named by its descriptor, or the file to which this process's own output goes."""
    for descriptor in (1, 2):
        with contextlib.suppress(OSError):
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return True
    while not re.fullmatch(r"/dev/fd|/proc/.*/fd", path.parent.resolve().as_posix()):
        if not path.is_symlink():
            return False
        path = path.parent / path.readlink()
    return True


def write_atomically(contents: Mapping[Path, bytes]) -> None:
    """No file is replaced until all have been written beside their destinations."""
    drafts = {}
    try:
        for path, content in contents.items():
            check_writable(path)
            target = path.resolve()
            draft = drafts[target] = target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")
            with draft.open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                draft.chmod(target.stat().st_mode)
        for target, draft in drafts.items():
            draft.replace(target)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)
