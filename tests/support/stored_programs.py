"""Keeping hbjax's programs between test runs of one source, so that they are not traced again.

JAX's own cache is keyed by the traced program, so it saves only the compiling. These entries are
keyed by the source, the function and its arguments. After any change to the source, JAX's cache
takes over for one run.

This uses private parts of jax 0.10, which the slow tests run on, and which no longer changes.
"""

import contextlib
import hashlib
import io
import os
import pickle
import shutil
import threading
import time
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax._src import compilation_cache, config
from jax.experimental import serialize_executable
from jaxlib import _jax

import hbjax
from hbjax._runtime import programs

SOURCES = [*sorted(Path(hbjax.__file__).parent.rglob("*.py")), Path(__file__)]
SOURCES.append(Path(__file__).with_name("custom_models.py"))
# The code of these is settled by the sources and by the versions.
SETTLED_MODULES = ("hbjax", "custom_models", "builtins", "copyreg", "jax", "jaxlib", "numpy")
KEPT_SECONDS = 6 * 3600  # after a source's last run
from_the_cache = threading.local()  # the machine code that this thread last read from JAX's cache


def source_digest():
    """That of all that shapes the machine code of a given function."""
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")]
    processor = np._core._multiarray_umath.__cpu_features__
    digest = hashlib.sha256(repr((versions, processor, os.environ.get("XLA_FLAGS"))).encode())
    for path in SOURCES:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def last_edit():
    return max(path.stat().st_mtime_ns for path in SOURCES)


class SettledPickler(pickle.Pickler):
    """It refuses a test's own functions and classes, which may change while the source does not."""

    def reducer_override(self, value):
        module = getattr(value, "__module__", None) or "builtins"
        if module.split(".")[0] not in SETTLED_MODULES:
            raise pickle.PicklingError(f"{value!r} is not settled by the source")
        return NotImplemented


def name_of(description):
    """A file name that only an equal description has; None if it holds code of unknown source."""
    pickler = SettledPickler(stream := io.BytesIO())
    pickler.fast = True  # or the bytes would depend on which equal objects are the same one
    try:
        pickler.dump(description)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


def is_plain(leaf):
    """Whether it has a value, and no place that the caller chose."""
    if isinstance(leaf, jax.Array):
        return not isinstance(leaf, jax.core.Tracer) and not leaf.committed
    return True


class StoredProgram(programs.Program):
    folder = None
    source_time = None
    in_use = True

    def __init__(self, fn, static, options):
        super().__init__(fn, static, options)
        self.description = fn, static, options
        self.name = self._plain.__name__
        self.executables = {}

    def __call__(self, *args):
        leaves, tree = jax.tree.flatten(args)
        placed = jax.config.jax_default_device or not jax.sharding.get_abstract_mesh().empty
        if placed or self._jitted is not self._plain or not all(map(is_plain, leaves)):
            return super().__call__(*args)
        case = config.trace_context(), tuple(map(jax.typeof, leaves))
        with self._compiling:
            if case not in self.executables:
                self.executables[case] = self.found_or_made(tree, args)
        return (self.executables[case] or super().__call__)(*args)

    def found_or_made(self, tree, args):
        types = [repr(jax.typeof(leaf)) for leaf in jax.tree.leaves(args)]
        settings = repr(sorted(jax.config.values.items()))
        name = self.in_use and name_of((self.description, tree, types, settings))
        if not name:
            return None
        path = self.folder / name
        if path.exists():
            # Tests that count programs hear of this one, as they do of one from JAX's cache.
            event = "/jax/core/compile/backend_compile_duration"
            jax.monitoring.record_event_duration_secs(event, 0, fun_name=f"jit({self.name})")
            stored = pickle.loads(path.read_bytes())
            first = jax.devices()[:1]
            return serialize_executable.deserialize_and_load(*stored, execution_devices=first)
        lowered = self._plain.lower(*args)
        from_the_cache.code = None
        compiled = lowered.compile()
        if last_edit() == self.source_time:  # or this process may hold other code than it names
            draft = path.with_suffix(f".{os.getpid()}-{threading.get_ident()}")
            draft.write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
            draft.replace(path)
        return compiled


def pass_on_cached_code():
    """An executable that JAX's cache gave loses its code if serialised again, so that is reused."""
    extract = compilation_cache.extract_executable_and_time
    persistent_id = serialize_executable._JaxPjrtPickler.persistent_id

    def remembering(entry):
        from_the_cache.code, seconds = extract(entry)
        return from_the_cache.code, seconds

    def reusing(pickler, value):
        code = getattr(from_the_cache, "code", None)
        if code and isinstance(value, _jax.LoadedExecutable):
            return "exec", code
        return persistent_id(pickler, value)

    compilation_cache.extract_executable_and_time = remembering
    serialize_executable._JaxPjrtPickler.persistent_id = reusing


def keep_programs_in(cache):
    """Make every program of hbjax a stored one, and delete those of sources that are not in use."""
    StoredProgram.source_time = last_edit()
    StoredProgram.folder = Path(cache) / "sources" / source_digest()
    StoredProgram.folder.mkdir(parents=True, exist_ok=True)
    StoredProgram.folder.touch()
    for folder in StoredProgram.folder.parent.iterdir():
        with contextlib.suppress(OSError):  # another worker is deleting it
            if folder.stat().st_mtime < time.time() - KEPT_SECONDS:
                shutil.rmtree(folder)
    # JAX loads LAPACK when it lowers a call to it, which a stored program skips.
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
    pass_on_cached_code()
    programs.Program = StoredProgram
