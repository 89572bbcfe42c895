"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Mapping
from pathlib import Path


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a folder or a device, not a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{path}: the folder {path.parent} does not exist")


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
