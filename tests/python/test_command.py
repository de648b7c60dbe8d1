"""The `r3mg` command, and the files that it reads."""

import gzip
import io
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import mmwrite

from r3mg._files import read_columns, read_points, read_system
from testbed.edges import maxwell
from testbed.indefinite import magnetic, shifted
from testbed.mesh import box
from testbed.problems import poisson
from testbed.system import write_matrix

SYSTEM = poisson(box(2, 12, simplex=True), 3)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def read_matrix(path):
    return read_system(path).matrix


def read_vector(path, rows):
    return read_columns(path, rows, "the load").ravel()


def run(arguments, folder):
    command = [Path(sys.executable).with_name("r3mg"), *arguments.split()]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = SYSTEM.write(tmp_path_factory.mktemp("files"))
    mmwrite(folder / "a.mtx", SYSTEM.matrix, precision=17, symmetry="general")
    mmwrite(folder / "symmetric.mtx", SYSTEM.matrix, precision=17, symmetry="symmetric")
    (folder / "a.mtx.gz").write_bytes(gzip.compress((folder / "a.mtx").read_bytes()))
    sparse.save_npz(folder / "a.npz", SYSTEM.matrix.tocsc())
    for name, array in ("points", SYSTEM.points), ("rhs", SYSTEM.rhs[:, None]):
        np.save(folder / name, array)
        np.savetxt(folder / f"{name}.txt", array)
        np.savetxt(folder / f"{name}.csv", array, delimiter=",")
        mmwrite(folder / f"{name}.mtx", array, precision=17)
    return folder


@pytest.mark.parametrize(
    "arguments",
    [
        "a.mtx --points points.txt --rhs rhs.txt",
        "a.mtx.gz --points points.csv --rhs rhs.csv",
        "symmetric.mtx --points points.mtx --rhs rhs.mtx",
        "a.npz --points points.npy --rhs rhs.npy",
        "matrix.bin --points coordinates.bin --rhs rhs.bin",
        "a.mtx --rhs rhs.txt -o cycle_type=v",
    ],
)
def test_each_kind_of_file(files, tmp_path, arguments):
    done = run(f"{arguments} --out {tmp_path}/x.txt -o direct=never", files)
    assert done.returncode == 0 and "iteration   1" in done.stderr, done.stderr
    assert ("made up" in done.stdout) != ("--points" in arguments) and "level" in done.stdout
    error = np.linalg.norm(SYSTEM.rhs - SYSTEM.matrix @ np.loadtxt(tmp_path / "x.txt"))
    printed = float(re.search(r"true relative residual (\S+)", done.stdout)[1])
    assert printed <= 1e-8 and error / np.linalg.norm(SYSTEM.rhs) == pytest.approx(printed, 0.01)


def test_table_of_loads_and_a_near_null_vector(files, tmp_path):
    np.savetxt(tmp_path / "ones.txt", np.ones(len(SYSTEM.rhs)))
    done = run(
        f"a.npz --rhs points.csv --near-null {tmp_path}/ones.txt --out {tmp_path}/x.txt", files
    )
    assert done.returncode == 0 and "2 loads" in done.stdout, done.stderr
    assert np.allclose(SYSTEM.matrix @ np.loadtxt(tmp_path / "x.txt"), SYSTEM.points, atol=1e-6)


def test_suitesparse_archive(files, tmp_path):
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        for name, suffix in ("symmetric", ""), ("rhs", "_b"), ("points", "_coord"):
            archive.add(files / f"{name}.mtx", f"a/a{suffix}.mtx")
    stored = read_system(tmp_path / "a.tar.gz")
    assert abs(stored.matrix - SYSTEM.matrix).max() < 1e-12
    assert np.allclose(stored.loads.ravel(), SYSTEM.rhs) and np.allclose(
        stored.points, SYSTEM.points
    )


def test_petsc_file_with_a_load_and_a_block_size(files, tmp_path):
    (tmp_path / "both").write_bytes(
        b"".join((files / f"{n}.bin").read_bytes() for n in ("matrix", "rhs"))
    )
    (tmp_path / "both.info").write_text("-matload_block_size 37\n")
    stored = read_system(tmp_path / "both")
    assert np.array_equal(stored.loads, SYSTEM.rhs) and stored.block_size == 37


@pytest.mark.parametrize("points", ["--points points.txt", ""])
def test_plot(files, tmp_path, points):
    assert run(f"a.npz {points} --plot {tmp_path}/plot.svg -o direct=never", files).returncode == 0
    assert re.search(
        r"(?s)relative residual.* \d+ agglomerates", (tmp_path / "plot.svg").read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("a.npz --maxiter 2 -o direct=never", 1, "raise rtol or maxiter"),
        ("none.mtx", 2, "none.mtx: No such file"),
        ("points.txt", 2, "give a Matrix Market file"),
        ("a.npz --near-null a.npz", 2, "give text"),
        ("a.npz --out a.npz", 2, "no input"),
        ("a.npz -o degree=9", 2, "0 to 4"),
    ],
)
def test_failure_has_a_status_and_no_traceback(files, arguments, status, words):
    done = run(arguments, files)
    assert done.returncode == status and words in done.stderr and "Traceback" not in done.stderr


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "file"

    return write


@pytest.mark.parametrize(
    "content",
    [
        "0.5 -1.25\n10 0.002\n",
        "0.5,-1.25\n10,2e-3",
        "0.5, -1.25,\n10, 2e-3,\n,,\n",
        "0,5;-1,25\n10;0,002\n",
        "0,5\t-1,25\n10\t2,0E-03\n",
        "  0,5  -1,25\n 10   0,002\n",
        '"x","y"\n"0,5","-1,25"\n"10","0,002"\n',
        "\ufeffx;y\r\n\r\n0.5;\u22121.25\r\n10;0.002\r\n\r\n",
        "2 nodes, mesh 7\n2026-01-31\n\nx [m]\ty [m]\n0.5\t-1.25\n# a remark\n10\t.002\n",
        " 5.0D-01 -0.125d+01\r 1.0D+01  0.2-002\r",
        ",0,1\n0,0.5,-1.25\n1,10,0.002\n",
        "name,x,y\nleft,0.5,-1.25\nright,10,0.002\n",
        "node x y\n1 0.5 -1.25\n2 10 0.002\n",
        "x\ty\n0.5\t-1.25\n10\t0.002\n".encode("utf-16"),
        "L\xe4nge;H\xf6he\n0,5;-1,25\n10;0,002\n".encode("latin-1"),
    ],
)
def test_table_as_people_save_it(file, content):
    assert read_points(file(content), 2, None).tolist() == [[0.5, -1.25], [10, 0.002]]


@pytest.mark.parametrize("content", ["0,5\n-2,25\n3\n", "0,50\n-2,25\n3,00\n", "0.5,-2.25,3"])
def test_one_column_or_one_line(file, content):
    assert read_vector(file(content), 3).tolist() == [0.5, -2.25, 3]


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("\n3,5\n7,2\n", "line 2.*one number or two"),
        ("x;y\n1,250;3\n4;12,500\n", "line 2.*decimals or thousands"),
        ("1 0.5 0.5\n2 0.7 0.5\n", "line 1.*row numbers"),
        ("0.5;1\n\n0.7;;2\n", "line 3.*as many as"),
        ("0.5;1\n0,7;2\n", "line 2.*written alike"),
        ("0.5 1\n0.7 2\ntotal 3\n", "line 3.*only numbers"),
        ("nan 1\n0.7 2\n", "line 1.*finite"),
        ("x y\n", "no line of numbers"),
    ],
)
def test_doubtful_table_is_refused_with_its_line(file, content, complaint):
    with pytest.raises(ValueError, match=complaint):
        read_points(file(content), 2, None)


def test_damaged_first_line_is_named(file):
    with pytest.raises(ValueError, match="line 2, 'N/A'"):
        read_vector(file("load\nN/A\n1.5\n2.5\n"), 3)


def test_matrix_market_from_fortran_on_windows(file):
    content = f"\ufeff{BANNER}\n% remark\n2 2 2\n\n 1 1 1.5D+02\n2\t2\t3d0".replace("\n", "\r\n")
    assert read_matrix(file(content)).toarray().tolist() == [[150, 0], [0, 3]]


@pytest.mark.parametrize(
    ("banner", "entries", "expected"),
    [
        ("real general", "1 1 -0.1234567-119\n2 2 +2.0E+00", [[-0.1234567e-119, 0], [0, 2]]),
        ("integer general", "1 1 3e2\n2 2 2", [[300, 0], [0, 2]]),
        ("real symmetric", "1 1 2\n2 1 -1\n1 2 -1\n2 2 2", [[2, -1], [-1, 2]]),
        ("integer general", "1 1 2.9\n2 2 2", [[2.9, 0], [0, 2]]),
        ("real symmetric", "1 1 2\n2 1 -1\n1 2 -3\n2 2 2", "line [45]"),
    ],
)
def test_matrix_market_is_read_as_meant_or_refused(file, banner, entries, expected):
    path = file(
        f"%%MatrixMarket matrix coordinate {banner}\n2 2 {len(entries.splitlines())}\n{entries}"
    )
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            read_matrix(path)
    else:
        assert read_matrix(path).toarray().tolist() == expected


def test_one_triangle_under_a_general_banner_is_warned_of(file):
    with pytest.warns(match="triangle"):
        read_matrix(file(f"{BANNER}2 2 3\n1 1 2\n2 1 -1\n2 2 2"))


def test_complex_petsc_vector_is_refused(file):
    content = np.array([1211214, 3], ">i4").tobytes() + np.array([1, 2j, 3], ">c16").tobytes()
    with pytest.raises(ValueError, match="complex"):
        read_vector(file(content), 3)


def saved(save, *arguments):
    buffer = io.BytesIO()
    save(buffer, *arguments)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        (f"{BANNER}3 3 900000000000\n1 1 1\n", "header claims"),
        (f"{BANNER}2000000000 2000000000 1\n1 1 1\n", "check the header"),
        (f"{BANNER}1 1 1\n1 1 1\n1 1 1\n", "there are 2"),
        (f"{BANNER}1 1 1\n1 1 1,5\n", "line 3"),
        (f"{BANNER.replace('real', 'pattern')}1 1 1\n1 1\n", "real values"),
        ("%%MatrixMarket matrix array real general\n900000 900000\n1\n", "header claims"),
        (np.array([1211216, 2**31 - 1, 2**31 - 1, 5], ">i4").tobytes(), "header claims"),
        (np.array([1211216, 1, 1, 2**50, 1], ">i8").tobytes(), "header claims"),
        (saved(sparse.save_npz, sparse.coo_matrix((2**40, 2**40))), "check the header"),
        (gzip.compress(BANNER.encode())[:-9], "damaged"),
    ],
    ids=range(10),
)
def test_impossible_matrix_is_refused(file, content, complaint):
    with pytest.raises(ValueError, match=complaint):
        read_matrix(file(content))


def test_impossible_vector_is_refused(file):
    npy = saved(np.save, np.ones(3)).replace(b"(3,), }" + 10 * b" ", b"(30000000000,), }")
    for content in npy, np.array([1211214, 2**31 - 1], ">i4").tobytes():
        with pytest.raises(ValueError, match="header claims"):
            read_vector(file(content), 3)


@pytest.mark.parametrize("block", [1, 3])
def test_the_file_of_an_sbaij_matrix_is_mirrored(tmp_path, block):
    whole = sparse.kron(SYSTEM.matrix, np.eye(block) + 0.1, "coo")
    kept = whole.row // block <= whole.col // block
    upper = sparse.csr_matrix((whole.data[kept], (whole.row[kept], whole.col[kept])))
    write_matrix(tmp_path / "a.bin", upper)
    with pytest.warns(match="SBAIJ"):
        assert abs(read_matrix(tmp_path / "a.bin") - whole).max() < 1e-12


@pytest.mark.parametrize(
    ("symmetry", "system"),
    [("symmetric", shifted(box(2, 8), 2, 50j)), ("hermitian", magnetic(12, 5.0))],
)
@pytest.mark.parametrize("is_dense", [False, True])
def test_a_complex_system(tmp_path, symmetry, system, is_dense):
    matrix, b = system.matrix, (1 + 2j) * system.rhs
    mmwrite(tmp_path / "a.mtx", matrix.toarray() if is_dense else matrix, symmetry=symmetry)
    mmwrite(tmp_path / "b.mtx", b[:, None])
    assert run("a.mtx --rhs b.mtx --out x.txt", tmp_path).returncode == 0
    assert np.allclose(matrix @ (np.loadtxt(tmp_path / "x.txt") @ [1, 1j]), b, atol=1e-6)


def test_edge_elements(tmp_path):
    problem = maxwell(box(3, 5, simplex=True))
    problem.system.write(tmp_path)
    mmwrite(tmp_path / "g.mtx", problem.gradient)
    output = run("matrix.bin --gradient g.mtx --points coordinates.bin --dim 3", tmp_path).stdout
    assert (
        "edge elements" in output and int(re.search(r"^converged in (\d+)", output, re.M)[1]) < 16
    )
    mmwrite(tmp_path / "g.mtx", problem.gradient.T)
    assert "nodes as its columns" in run("matrix.bin --gradient g.mtx", tmp_path).stderr
