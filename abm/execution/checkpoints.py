"""Finished chunks on disk, so that a run that was cut short can go on."""

from __future__ import annotations

import io
import warnings
import zipfile
from pathlib import Path

import numpy as np

from abm.errors import ModelWarning

Tally = dict[str, np.ndarray]
"""What is kept of a chunk of replicates."""


class Checkpoints:
    """Without a folder, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._warned = False

    def fetch(self, name: str | None) -> Tally | None:
        """A chunk that is cut short or damaged fails the archive's checksums, and is absent."""
        if self.folder is None or name is None:
            return None
        try:
            content = io.BytesIO((self.folder / f"{name}.npz").read_bytes())
            if zipfile.ZipFile(content).testzip() is not None:
                return None
            content.seek(0)
            with np.load(content, allow_pickle=False) as archive:
                return dict(archive) if archive.files else None
        except Exception:  # damage shows as many kinds of error, and the remedy is always to redo
            return None

    def keep(self, name: str | None, tally: object) -> None:
        """Only a Tally is kept. A full disk costs the ability to resume, not the run."""
        if self.folder is None or name is None or not isinstance(tally, dict):
            return
        from abm.results.storage.folder import write_atomically

        content = io.BytesIO()
        np.savez(content, **tally)
        try:
            write_atomically(self.folder / f"{name}.npz", content.getvalue())
        except OSError as error:
            if not self._warned:
                self._warned = True
                warnings.warn(
                    f"Finished replicates cannot be saved: {error.strerror or error}. "
                    "The run goes on, but make room before it ends.",
                    ModelWarning,
                    stacklevel=2,
                )
