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
from hbjax.tables._source import MAX_BYTES, RawTable, failing_as, refuse_above

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The path of the table inside an artifact of QIIME 2, which is a zip archive.
_IN_QZA = re.compile(rb"/data/[\w-]+\.biom")


def is_biom(source: Any, data: bytes) -> bool:
    """Whether `source` is a sparse matrix or a BIOM table, or its bytes `data` are such a table."""
    is_qza = data.startswith(b"PK") and (_IN_QZA.search(data) or b"/metadata.yaml" in data)
    is_json = data[:99].lstrip().startswith(b"{") and b'"matrix_type"' in data
    in_memory = is_sparse(source) or hasattr(source, "matrix_data")
    return bool(in_memory or is_qza or data.startswith(_HDF5_SIGNATURE) or is_json)


def _unpack_qza(data: bytes) -> bytes:
    """The bytes of the BIOM table inside an artifact of QIIME 2."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    for part in archive.infolist():
        if _IN_QZA.search(part.filename.encode()):
            refuse_above(part.file_size, MAX_BYTES, "bytes")
            return archive.read(part)
    raise ValueError("this artifact of QIIME 2 holds no table of features")


def _parse_biom(data: bytes) -> Any:
    """Parse JSON, HDF5 or a .qza as a `biom.Table`."""
    biom = optional("biom", "biom")
    with failing_as("the file is not a readable BIOM table"):
        if data.startswith(b"PK"):
            data = _unpack_qza(data)
        if not data.startswith(_HDF5_SIGNATURE):
            return biom.Table.from_json(json.loads(data))
        with optional("h5py", "biom").File(io.BytesIO(data)) as file:
            return biom.Table.from_hdf5(file)


def _as_list_of_counts(
    counts: Any, samples: Any, species: Any, metadata: Any, options: Options
) -> Any:
    """An Arrow table with a row for each entry of `counts`, a CSR matrix of samples by species."""
    arrow = optional("pyarrow", "cli")

    def labels(values: Any, positions: np.ndarray) -> Any:
        return arrow.array(list(map(str, values))).take(positions)

    # A count of 0 at the end of each sample keeps those in which nothing was found.
    sample_ends = counts.indptr[1:]
    sample_of_row = np.repeat(np.arange(len(samples)), np.diff(counts.indptr) + 1)
    columns = {
        "sample": labels(samples, sample_of_row),
        "species": labels(species, np.insert(counts.indices, sample_ends, 0)),
        "count": np.insert(counts.data.astype(float), sample_ends, 0),
    }
    # A field of the samples' metadata becomes a column only if --by or --where mentions it.
    mentioned = str([options.by, options.where]).casefold()
    fields = metadata[0] if metadata else []
    for field in fields:
        if field.casefold() in mentioned:
            columns.setdefault(field, labels((each[field] for each in metadata), sample_of_row))
    return arrow.table(columns)


def from_biom(source: Any, data: bytes, options: Options) -> RawTable:
    """Load a BIOM table or a sparse matrix as the columns "sample", "species" and "count".

    A sparse matrix has a row for each sample, or with --transpose for each species.
    """
    if options.layout not in SITE_LAYOUTS:
        raise ValueError("this table counts species; use the layout `abundances` or `incidences`")
    if is_sparse(source):
        counts = sparse_rows("the matrix", source.T if options.use("transpose") else source)
        options.transpose = False
        metadata = None
        samples = np.arange(counts.shape[0])
        species = np.arange(counts.shape[1])
    else:
        table = _parse_biom(data) if data else source
        counts = table.matrix_data.T.tocsr()
        metadata = table.metadata()
        samples = table.ids()
        species = table.ids("observation")
    if 0 in counts.shape:
        raise ValueError("the table has no samples, or no species")
    entries = _as_list_of_counts(counts, samples, species, metadata, options)
    options.value = options.value or "species"
    if options.layout == "abundances":
        options.by = options.by or "sample"
    else:
        options.id = options.id or "sample"
    return from_arrow(entries, options)
