"""BIOM, also inside a .qza, and SciPy's sparse matrices: as a list of the counts that are not 0."""

import io
import json
import re
import zipfile
from typing import Any

import numpy as np

from hbjax._core.extras import optional
from hbjax.data import is_sparse, sparse_rows
from hbjax.tables._arrow import from_arrow
from hbjax.tables._options import SITE_LAYOUTS, Options
from hbjax.tables._source import MAX_BYTES, Source, damage_named, refuse_above

_HDF5 = b"\x89HDF\r\n\x1a\n"
_IN_QZA = re.compile(rb"/data/[\w-]+\.biom")


def is_biom(thing: Any, data: bytes) -> bool:
    archived = data.startswith(b"PK") and (_IN_QZA.search(data) or b"/metadata.yaml" in data)
    is_json = data[:99].lstrip().startswith(b"{") and b'"matrix_type"' in data
    in_memory = is_sparse(thing) or hasattr(thing, "matrix_data")
    return bool(in_memory or archived or data.startswith(_HDF5) or is_json)


def _biom_table(data: bytes) -> Any:
    biom = optional("biom", "biom")
    with damage_named("the file is not a readable BIOM table"):
        if data.startswith(b"PK"):
            archive = zipfile.ZipFile(io.BytesIO(data))
            part = next(
                (x for x in archive.infolist() if _IN_QZA.search(x.filename.encode())), None
            )
            if part is None:
                raise ValueError("this artifact of QIIME 2 holds no table of features")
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
    metadata: Any = None
    if is_sparse(thing):
        counts = sparse_rows("the matrix", thing.T if options.use("transpose") else thing)
        samples, species = (np.arange(size) for size in counts.shape)
        options.transpose = False
    else:
        table = _biom_table(data) if data else thing
        counts, metadata = table.matrix_data.T.tocsr(), table.metadata()
        samples, species = table.ids(), table.ids("observation")
    if 0 in counts.shape:
        raise ValueError("the table has no samples, or no species")
    # A count of 0 at the end of each sample keeps those in which nothing was found.
    ends, arrow = counts.indptr[1:], optional("pyarrow", "cli")
    rows = np.repeat(np.arange(len(samples)), np.diff(counts.indptr) + 1)
    labels = lambda values, places: arrow.array(list(map(str, values))).take(places)
    columns = {
        "sample": labels(samples, rows),
        "species": labels(species, np.insert(counts.indices, ends, 0)),
        "count": np.insert(counts.data.astype(float), ends, 0),
    }
    asked_for = str([options.by, options.where]).casefold()
    for name in metadata[0] if metadata else []:
        if name.casefold() in asked_for:
            columns.setdefault(name, labels((each[name] for each in metadata), rows))
    options.value = options.value or "species"
    if options.layout == "abundances":
        options.by = options.by or "sample"
    else:
        options.id = options.id or "sample"
    return from_arrow(arrow.table(columns), options)
