"""The settings for a script: float64, and compiled programs kept from one process to the next."""

from __future__ import annotations

import contextlib
import glob
import os
import re
import warnings
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

from hbjax._core.checks import setting

# JAX's warning about a bad entry. JAX then compiles the program, but leaves the entry as it is.
_FAULT = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


def _usual_folder() -> Path:
    """The folder `hbjax` in the user's cache folder."""
    try:
        import platformdirs
    except ModuleNotFoundError:  # it comes with the command's extra
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hbjax"
    return platformdirs.user_cache_path("hbjax")


def _make_private(folder: Path) -> None:
    """Make the folder, for this user alone, or raise if others could have written there.

    Compiled programs are run as code, so the cache must not come from anybody else.
    """
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            raise PermissionError(f"others can write to {folder}")
        if status.st_mode & 0o077:
            folder.chmod(0o700)
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"{folder} is read-only")


def _do_without(cause: object) -> None:
    """Switch the persistent cache off, and warn the user of the cause."""
    jax.config.update("jax_compilation_cache_dir", None)
    compilation_cache.reset_cache()
    message = f"hbjax keeps no compiled programs, so each run compiles anew: {cause}"
    warnings.warn(message, stacklevel=3)


def _mend(folder: Path, action: str, program: str, message: object) -> None:
    """Remove a damaged entry, or make a deleted folder again."""
    deleted = not folder.exists()
    try:
        _make_private(folder)
    except OSError as error:
        return _do_without(error)
    for entry in folder.glob(f"{glob.escape(program)}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
    if action == "writing" and not deleted:  # as on a full disk
        _do_without(message)


def _mend_faults_in(folder: Path) -> None:
    """Intercept JAX's warnings about this cache, and mend the fault in place of showing them."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        fault = re.match(_FAULT, str(message))
        if fault and setting("jax_compilation_cache_dir") == str(folder):
            _mend(folder, *fault.groups(), message)  # type: ignore[call-arg]
        else:
            show(message, *details, **more)

    warnings.filterwarnings("always", _FAULT)
    warnings.showwarning = mend_or_show


def setup() -> None:
    """Switch on float64 and JAX's persistent cache, as the command does.

    Call it before building any data, and in each worker process. Later processes then load their
    programs in place of compiling them. The cache is the folder `hbjax` in the user's cache folder,
    and may be deleted at any time. A damaged entry is replaced. If JAX has been given another
    folder, that is left as it is.

    Warns:
        UserWarning: If the folder cannot be used, as when others can write there.

    Example:
        >>> import hbjax as hb
        >>> hb.setup()
        >>> hb.FirstSuccess(2.0, 1.0).mean().dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", True)
    if setting("jax_compilation_cache_dir") is not None:
        return
    try:
        folder = _usual_folder()
        _make_private(folder)
    except (OSError, RuntimeError) as error:  # the latter if there is no home folder
        return _do_without(error)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX may have found already that it had none
    _mend_faults_in(folder)
