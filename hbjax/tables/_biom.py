"""BIOM, also inside a .qza, and SciPy's sparse matrices: as a list of the counts that are not 0."""

import io
import json
import re
import zipfile
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax.data import is_sparse
from hbjax.tables._arrow import from_arrow
from hbjax.tables._options import SITE_LAYOUTS, Options
from hbjax.tables._source import MAX_BYTES, Source, damage_named, refuse_above

_HDF5 = b"\x89HDF\r\n\x1a\n"
_JSON = re.compile(rb'\s*\{.{0,4096}?"(format|matrix_type|rows|columns|data)"\s*:', re.DOTALL)
_IN_QZA = re.compile(rb"/data/[\w-]+\.biom")


def is_biom(thing: Any, data: bytes) -> bool:
    archived = data.startswith(b"PK") and _IN_QZA.search(data)
    in_memory = is_sparse(thing) or hasattr(thing, "matrix_data")
    return bool(in_memory or archived or data.startswith(_HDF5) or _JSON.match(data))


def _biom_table(data: bytes) -> Any:
    biom = optional("biom", "biom")
    with damage_named("the file is not a readable BIOM table"):
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            part = next(x for x in archive.infolist() if _IN_QZA.search(x.filename.encode()))
            refuse_above(part.file_size, MAX_BYTES, "bytes")
            data = archive.read(part)
        if not data.startswith(_HDF5):
            return biom.Table.from_json(json.loads(data))
        with optional("h5py", "biom").File(io.BytesIO(data)) as file:
            return biom.Table.from_hdf5(file)


def from_biom(thing: Any, data: bytes, options: Options) -> Source:
    """A sparse matrix has a row for each sample, or with --transpose for each species."""
    if options.layout not in SITE_LAYOUTS:
        raise ValueError("this table counts species; use the layout `abundances` or `incidences`")
    if is_sparse(thing):
        counts = (thing.T if options.use("transpose") else thing).tocsr()
        samples, species = (np.arange(size).astype(str) for size in counts.shape)
    else:
        table = _biom_table(data) if data else thing
        counts, samples, species = (
            table.matrix_data.T.tocsr(),
            table.ids(),
            table.ids("observation"),
        )
    if 0 in counts.shape:
        raise ValueError("the table has no samples, or no species")
    # A count of 0 for each sample keeps those in which nothing was found.
    starts, arrow = counts.indptr[:-1], optional("pyarrow", "cli")
    rows = np.repeat(np.arange(len(samples)), np.diff(counts.indptr) + 1)
    columns = {
        "sample": arrow.array(list(map(str, samples))).take(rows),
        "species": arrow.array(list(map(str, species))).take(np.insert(counts.indices, starts, 0)),
        "count": np.insert(counts.data.astype(float), starts, 0),
    }
    options.transpose, options.value = False, "species"
    setattr(options, "by" if options.layout == "abundances" else "id", "sample")
    return from_arrow(arrow.table(columns), options)
