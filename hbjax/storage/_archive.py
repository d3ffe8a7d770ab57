"""The file: a zip archive of one JSON document and the arrays that it names."""

from __future__ import annotations

import contextlib
import functools
import io
import json
import math
import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hbjax.storage._arrays import ArrayReader, ArrayWriter, Json
from hbjax.storage._files import replacing
from hbjax.storage._models import UnknownModel
from hbjax.storage._objects import read, write

_DOCUMENT = "hbjax.json"
_FORMAT = "hbjax"
_VERSION = 1
# What the readers of zip, JSON and npy raise on bytes that are not theirs, and ours on a document.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError),
)


def save(thing: object, path: str | os.PathLike[str]) -> None:
    """Write something that `load` restores bit for bit.

    Args:
        thing: A model, data, a fit, a posterior, a prior, a regression, an outlook or a
            forecast. No code is kept. So the intervals of a loaded fit use the default optimizer,
            and a formula may hold only columns, arithmetic and formulaic's own transforms.
            `Cohorts` and their outlook keep every column of the customers' frame.
        path: An earlier file there stays whole until the new one is, and keeps its owner.

    Example:
        >>> import tempfile, hbjax as hb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save(hb.datasets.retention(), f"{folder}/retention.hbjax")
        ...     load(f"{folder}/retention.hbjax").labels
        ['regular', 'high_end']
    """
    writer = ArrayWriter()
    document = {"format": _FORMAT, "version": _VERSION, "content": write(writer, thing)}
    with replacing(Path(path)) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in writer.arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextlib.contextmanager
def _blaming(path: object) -> Iterator[None]:
    try:
        yield
    except UnknownModel as error:
        raise ValueError(f"{path} {error}") from None
    except _DAMAGE as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path} is damaged, or was not written by hb.save ({cause})") from None


def _document(archive: zipfile.ZipFile) -> Json:
    document = json.loads(archive.read(_DOCUMENT))
    if document["format"] != _FORMAT or not document["version"] >= 1:
        raise ValueError("it names another format")
    return document


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    content = archive.read(name)  # reading a member whole checks its CRC
    stream = io.BytesIO(content)
    npy = np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    claimed = math.prod(shape) * dtype.itemsize
    held = len(content) - stream.tell()
    if claimed > held:
        raise ValueError(f"{name} claims {claimed:,} bytes, but holds {held:,}")
    return npy.read_array(io.BytesIO(content))


def load(path: str | os.PathLike[str]) -> Any:
    """Restore what `save` wrote.

    Nothing in the file is run, and nothing that it names is imported. So a model class of your own
    must be defined or imported first. A damaged file, or one of a later version, raises a
    `ValueError`.

    Args:
        path: The file.

    Returns:
        The model, the data or the result, bit for bit as it was saved.

    Example:
        >>> import tempfile, hbjax as hb
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hb.save(hb.HarmonicTrials(0.7, 3.8), f"{folder}/model.hbjax")
        ...     hb.load(f"{folder}/model.hbjax")
        HarmonicTrials(w1=0.7, w2=3.8)
    """
    with open(path, "rb") as stream:
        with _blaming(path):
            archive = zipfile.ZipFile(stream)
            document = _document(archive)
        if document["version"] > _VERSION:
            raise ValueError(
                f"{path} has version {document['version']} of the format, and this hbjax reads "
                f"up to version {_VERSION}; upgrade hbjax to a newer release"
            )
        member = functools.partial(_array, archive)
        with _blaming(path):
            thing = read(ArrayReader(member), document["content"])
    leaves = jax.tree.leaves(thing)
    if any(jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype for leaf in leaves):
        message = "holds float64, but will be computed with in float32; switch on jax_enable_x64"
        warnings.warn(f"{path} {message}", stacklevel=2)
    return thing
