"""Keeping compiled programs between commands."""

from __future__ import annotations

import contextlib
import tempfile
import warnings
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**30


def use_cache(folder: Path | None) -> None:
    """Use this folder; or else the one that JAX has been given, as it is; or else jaxde's own in the user's cache."""
    if folder is None and (jax.config.jax_compilation_cache_dir or not jax.config.jax_enable_compilation_cache):  # type: ignore[attr-defined]
        return
    chosen = folder or platformdirs.user_cache_path("jaxde")
    try:
        chosen.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=chosen).close()
        if folder is None:
            _restore_access_times(chosen)
    except OSError as error:
        warnings.warn(f"compiled programs are not kept ({error}); give --cache DIR or --no-cache", stacklevel=1)
        return
    jax.config.update("jax_compilation_cache_dir", str(chosen))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if folder is None:  # JAX then drops the programs that were used longest ago
        jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)


def _restore_access_times(folder: Path) -> None:
    """Under a size limit, JAX 0.10 stores nothing while any entry lacks its file with the time of its last use.

    A crash leaves such an entry, and so does a command that used the folder without a limit.
    """
    for entry in folder.glob("*-cache"):
        record = entry.with_name(entry.name.removesuffix("-cache") + "-atime")
        if not record.exists():
            with contextlib.suppress(FileNotFoundError):  # another command has just dropped it
                record.write_bytes(entry.stat().st_mtime_ns.to_bytes(8, "little"))
