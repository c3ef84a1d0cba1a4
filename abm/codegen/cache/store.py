"""The disk cache of compiled code. It may be missing, read-only, damaged or shared at any time."""

from __future__ import annotations

import contextlib
import hashlib
import os
import uuid
from functools import cache
from importlib import import_module
from pathlib import Path

import platformdirs

_DIGEST_BYTES = 32


def folder() -> Path:
    return Path(os.environ.get("ABM_CACHE_DIR") or platformdirs.user_cache_dir("predprey-abm"))


@cache
def digest(file: str) -> str:
    """Of a source file, for a key. Code that was typed in has none."""
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return ""


def _path(key: str) -> Path:
    key += import_module("abm").__version__  # the root also names the layers above this one
    return folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def fetch(key: str) -> bytes | None:
    """What was kept under the key. A damaged entry counts as absent, and so gets rewritten."""
    path = _path(key)
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if checksum == _checksum(path, content) else None


def keep(key: str, content: bytes) -> None:
    """Store atomically. Failing to costs only another compilation, so it is not an error."""
    path = _path(key)
    draft = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft.write_bytes(_checksum(path, content) + content)
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
