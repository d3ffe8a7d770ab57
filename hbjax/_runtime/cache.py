"""Keeping compiled programs from one process to the next."""

import os
from pathlib import Path

import jax

from hbjax._core.checks import setting
from hbjax._core.extras import optional


def _private_folder() -> Path | None:
    """A folder for compiled programs. They are run as code, so nobody else may write there."""
    try:
        folder = optional("platformdirs", "cli").user_cache_path("hbjax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o077):
            return None
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


def keep_programs() -> None:
    """Switch JAX's persistent cache on, unless the user has set it up."""
    if setting("jax_compilation_cache_dir") is None and (folder := _private_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
