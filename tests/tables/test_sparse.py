"""BIOM and sparse matrices, against the same counts written out."""

import io
import tracemalloc
import zipfile

import biom
import h5py
import numpy as np
import pytest
from reading import read
from reference import close
from scipy import sparse

import hbjax as hb
from hbjax.data import caveats_of, form_of

COUNTS = np.array([[0, 0, 0, 0], [9, 1, 0, 0], [2, 0, 1, 0], [1, 1, 4, 0]])
TABLE = biom.Table(COUNTS.T, ["o1", "o2", "o3", "o4"], ["007", "b", "c", "d"])


def hdf5():
    with h5py.File(stream := io.BytesIO(), "w") as file:
        TABLE.to_hdf5(file, "a test")
    return stream.getvalue()


def qza():
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("0f3c/metadata.yaml", "type: FeatureTable[Frequency]")
        archive.writestr("0f3c/data/feature-table.biom", hdf5())
    return stream.getvalue()


def same_survey(found):
    dense = hb.Incidences.from_matrix(COUNTS)
    assert (found.size, found.spectrum([1, 2, 3]).tolist()) == (4, [0, 2, 1])
    close(form_of(found).excess, form_of(dense).excess)
    assert form_of(found).table().tolist() == form_of(dense).table().tolist()


@pytest.mark.parametrize("make", [hdf5, qza, lambda: TABLE.to_json("a test"), lambda: TABLE])
def test_biom(make):
    data = read(make(), "abundances", "Nothing was found in '007'")
    assert (data.labels, data.size.tolist()) == (["007", "b", "c", "d"], [0, 10, 3, 6])
    assert data.n_species.tolist() == [0, 2, 2, 3]
    assert read(make(), "abundances", merge=True, where="sample=b,c").size == 13
    same_survey(read(make(), "incidences"))
    with pytest.raises(ValueError, match="use the layout `abundances`"):
        read(make(), "times")


def test_a_damaged_biom_file_is_named():
    with pytest.raises(ValueError, match="not a readable BIOM table"):
        read(hdf5()[:300], "abundances")


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix, sparse.coo_array])
def test_sparse_matrices(kind):
    turned = read(kind(COUNTS.T), "abundances", ..., transpose=True)
    for data in (
        hb.Abundances.from_counts(kind(COUNTS)),
        read(kind(COUNTS), "abundances", ...),
        turned,
    ):
        assert (data.size.tolist(), data.n_species.tolist()) == ([0, 10, 3, 6], [0, 2, 2, 3])
    same_survey(hb.Incidences.from_matrix(kind(COUNTS)))
    for build in (hb.Abundances.from_counts, hb.Incidences.from_matrix):
        with pytest.raises(ValueError, match="-9"):
            build(kind(-COUNTS * (COUNTS == 9)))


def test_a_vast_matrix_is_never_dense():
    size = 20_000
    places = np.arange(size), np.arange(size) * 5
    matrix = sparse.coo_array((np.ones(size), places), (size, 5 * size))  # 16 GB if written out
    tracemalloc.start()
    samples, survey = hb.Abundances.from_counts(matrix), hb.Incidences.from_matrix(matrix)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (np.sum(samples.size), survey.n_species, caveats_of(survey)) == (size, size, ())
    assert peak < 2**27


def test_the_metadata_of_biom():
    table = TABLE.copy()
    table.add_metadata({x: {"site": "up" if x in "bc" else "down"} for x in table.ids()})
    assert read(table, "abundances", ["were added", "not used"], by="site").size.tolist() == [6, 13]
    assert read(table, "incidences", by="site").size.tolist() == [2, 2]
    with pytest.raises(ValueError, match="--value is 'taxonomy'"):
        read(table, "abundances", value="taxonomy")
