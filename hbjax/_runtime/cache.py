"""The settings for a script: float64, and compiled programs kept from one process to the next."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from hbjax._core.checks import setting


def _usual_folder() -> Path:
    try:
        import platformdirs
    except ModuleNotFoundError:  # it comes with the command's extra
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hbjax"
    return platformdirs.user_cache_path("hbjax")


def _private_folder() -> Path | None:
    """A folder for compiled programs. They are run as code, so nobody else may write there."""
    try:
        folder = _usual_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
        if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o077):
            return None
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return None
    return folder if os.access(folder, os.W_OK) else None


def setup() -> None:
    """Switch on float64 and JAX's persistent cache, as the command does.

    Call it before building any data. Later processes then load their programs in place of
    compiling them. The cache is the folder `hbjax` in the user's cache folder, and may be deleted
    at any time. It is not used if others can write there, or if JAX has been given another.
    """
    jax.config.update("jax_enable_x64", True)
    if setting("jax_compilation_cache_dir") is None and (folder := _private_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX may have found already that it had none
