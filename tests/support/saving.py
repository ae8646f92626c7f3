"""Writers of the formats, made from their descriptions and with none of the code under test."""

import gzip
import io

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

from helpers import full


def _content(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def market(M, **options):
    return _content(lambda file: scipy.io.mmwrite(file, M, precision=17, **options)).decode()


def mat(variables, **options):
    return _content(lambda file: scipy.io.savemat(file, variables, **options))


def npy(M):
    return _content(lambda file: np.save(file, M))


def npz(variables, save=np.savez):
    return _content(lambda file: save(file, **variables))


def sparse_npz(M):
    return _content(lambda file: sp.save_npz(file, M))


def table(M, delimiter=",", number="{:.17g}"):
    return "".join(delimiter.join(map(number.format, row)) + "\n" for row in full(M))


def packed(content):
    return gzip.compress(content.encode() if isinstance(content, str) else content, mtime=0)


def mat73(variables, change=lambda file: None):
    stream = io.BytesIO()
    with h5py.File(stream, "w", userblock_size=512) as file:
        _store(file, variables)
        change(file)
    header = b"MATLAB 7.3 MAT-file, HDF5 schema 1.00 .".ljust(124) + b"\0\2IM"
    return header + stream.getvalue()[128:]


def _store(group, variables):
    for name, M in variables.items():
        if isinstance(M, dict):
            item = group.create_group(name)
            _store(item, M)
        elif sp.issparse(M):
            M, item = sp.csc_array(M), group.create_group(name)
            item.attrs["MATLAB_sparse"] = np.uint64(M.shape[0])
            item["jc"] = M.indptr.astype(np.uint64)
            if M.nnz:
                item["ir"], item["data"] = M.indices.astype(np.uint64), _compound(M.data)
        elif M.size == 0:
            item = group.create_dataset(name, data=np.array(M.shape, np.uint64))
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=_compound(M.T), compression="gzip")
        item.attrs["MATLAB_class"] = np.bytes_("struct" if isinstance(M, dict) else "double")


def _compound(M):
    return np.rec.fromarrays([M.real, M.imag], names="real,imag") if np.iscomplexobj(M) else M


def petsc(*objects, integer=">i4", scalar=">f8"):
    content = b""
    for M in objects:
        if sp.issparse(M):
            M = sp.csr_array(M)
            header, entries = [1211216, *M.shape, M.nnz, *np.diff(M.indptr), *M.indices], M.data
        else:
            header, entries = [1211214, len(M)] if M.ndim == 1 else [1211216, *M.shape, -1], M
        content += np.array(header, integer).tobytes() + entries.astype(scalar).tobytes()
    return content


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
