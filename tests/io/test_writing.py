import io

import numpy as np
import pytest
import scipy.io

import sylvframe as sf
from helpers import heat, normal
from sylvframe.io import writing
from sylvframe.io.containers import Mat


@pytest.mark.parametrize("name", ["X", "left", "right"])
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("width", [0, 1, 3])
def test_a_streamed_mat_file_is_the_one_that_scipy_writes(name, unit, width, tmp_path):
    M, smalls = normal(7, width) + unit * normal(7, width, 1), {"core": np.eye(2)}
    container = Mat()
    container.start(tmp_path / "X.mat", smalls)
    for part in container.parts(M.dtype):
        container.begin(name, M.shape, M.dtype, part)
        for column in M.T:
            container.append(part(column))
    container.close()
    expected = io.BytesIO()
    scipy.io.savemat(expected, smalls | {name: M})
    written = (tmp_path / "X.mat").read_bytes()
    assert np.array_equal(scipy.io.loadmat(io.BytesIO(written), spmatrix=False)[name], M)
    if width:  # SciPy has a shorter form for no entries; the first 116 bytes hold the date
        assert written[116:] == expected.getvalue()[116:]


def test_a_matrix_too_large_for_a_mat_file_is_refused():
    with pytest.raises(OSError, match="left exceeds the 4 GB"):
        Mat().begin("left", (2**27, 4), np.dtype(float), np.real)


@pytest.mark.parametrize("name", ["X.npz", "X.mat"])
def test_no_rank_receives_more_than_a_column(name, place, folder, monkeypatch):
    solution, widths, move = sf.solve(place(heat())), set(), writing.move_rows
    monkeypatch.setattr(writing, "move_rows", lambda M, *to: widths.add(M.shape[1]) or move(M, *to))
    sf.save(folder / name, solution)
    assert widths == {1}
