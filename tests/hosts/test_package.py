"""The packages, installed in each way and in each kind of environment."""

import os
import re
import subprocess
import sys
from functools import cache, partial

import pytest
from scipy.io import mmwrite

from testbed import ROOT
from testbed.mesh import unstructured
from testbed.problems import poisson
from testbed.run import BUILD, LIBRARY, launch

CONDA, CASES = BUILD / "conda-dolfinx", ROOT / "tests/hosts/dolfinx_cases.py"


def call(*command, **variables):
    words, environment = [str(word) for word in command], os.environ | variables
    done = subprocess.run(words, env=environment, capture_output=True, text=True, timeout=1800)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def environment(folder, *flags):
    call(sys.executable, "-m", "venv", *flags, folder)
    return folder / "bin"


@pytest.fixture(scope="module")
def dist(checkout, tmp_path_factory):
    build = tmp_path_factory.mktemp("dist")
    settings = f"BUILD={build}", f"CARGO_TARGET_DIR={build}/target", "WHEEL_PROFILE=dev"
    call("make", "-C", checkout, "dist", *settings, CARGO_PROFILE_DEV_OPT_LEVEL="0")
    return build / "dist"


@pytest.fixture(scope="module")
def wheel(dist):
    return next(dist.glob("*manylinux_2_17*.whl"))


def test_archive_of_the_c_library_serves_wherever_it_is_unpacked(dist, tmp_path):
    call("tar", "-C", tmp_path, "--strip-components=1", "-xf", *dist.glob("r3mg-csr-*.tar.gz"))
    flags = call("pkg-config", "--cflags", "--libs", tmp_path / "lib/pkgconfig/r3mg-csr.pc").split()
    call("cc", ROOT / "tests/csr/csr_contract.c", *flags, "-lm", "-o", tmp_path / "contract")
    assert "all cases passed" in call(tmp_path / "contract")
    assert not re.search("petsc|mpi", call("ldd", tmp_path / "contract"))


def test_crates_build_elsewhere_and_solve(dist, project, tmp_path, monkeypatch):
    monkeypatch.chdir(project)
    names = ["r3mg", "r3mg-core", "r3mg-gpu", "r3mg-petsc-sys", "r3mg-csr"]
    for name in names:
        (tmp_path / name).mkdir()
        crate = next(dist.glob(f"{name}-[0-9]*.crate"))
        call("tar", "-C", tmp_path / name, "--strip-components=1", "-xf", crate)
    patches = [f'--config=patch.crates-io.{name}.path="{tmp_path / name}"' for name in names[1:-1]]
    cargo = partial(call, "cargo", *patches, CARGO_TARGET_DIR=str(tmp_path / "target"))
    cargo("check", "--release", "--manifest-path", tmp_path / "r3mg-csr/Cargo.toml")
    manifest = tmp_path / "r3mg/Cargo.toml"
    output = cargo(
        "run", "--release", "--manifest-path", manifest, "--example", "conjugate_gradient"
    )
    assert int(re.search(r"(\d+) iterations", output)[1]) <= 10


@pytest.mark.parametrize("route", ["git", "sdist", "wheel"])
def test_new_user_solves_a_file(checkout, dist, wheel, route, tmp_path, monkeypatch):
    tools, system = environment(tmp_path / "new"), poisson(unstructured("square", 1 / 24), 3)
    if route == "git":
        call(tools / "pip", "install", f"git+file://{checkout}")
    elif route == "sdist":
        call(tools / "pip", "install", *dist.glob("r3mg-[0-9]*.tar.gz"))
    else:
        call(tools / "pip", "install", wheel, PATH="/nowhere")
    names = set(call(tools / "pip", "freeze").replace("==", " ").split())
    assert len(call(tools / "pip", "freeze").splitlines()) == 3 and {"numpy", "scipy"} < names
    monkeypatch.chdir(tmp_path)
    mmwrite("a.mtx", system.matrix)
    (tmp_path / "points.csv").write_text("".join(f"{x},{y}\n" for x, y in system.points))
    for points in [], ["--points", "points.csv"]:
        output = call(tools / "r3mg", "a.mtx", *points)
        assert int(re.search(r"^converged in (\d+)", output, re.MULTILINE)[1]) <= 11
    example = call(tools / "python", ROOT / "examples/scipy_poisson.py")
    assert float(re.search(r"difference (\S+)", example)[1]) < 1e-5
    assert "needs petsc4py" in launch(tools / "python", "-c 'import r3mg.petsc'", check=False)
    assert "pip install matplotlib" in launch(tools / "r3mg", "a.mtx --plot a.png", check=False)


def with_plugin(tools, wheel):
    """The documented install. The conda environment is not active, and Debian's MPI is at hand."""
    call(tools / "python", "-m", "pip", "uninstall", "-y", "r3mg")
    call(tools / "python", "-m", "pip", "install", f"{wheel}[petsc]")
    call("rm", "-rf", tools.parent / "lib/r3mg")
    refusal = launch(tools / "python", "-c 'import r3mg.petsc'", check=False)
    assert re.search(r"ImportError: .* -m r3mg.build_plugin", refusal), refusal
    call(tools / "python", "-m", "r3mg.build_plugin")
    return tools


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    debian = environment(tmp_path_factory.mktemp("debian"), "--system-site-packages")
    tools = {"debian": debian, "conda": CONDA / "bin"}
    return cache(lambda name: with_plugin(tools[name], wheel))


@pytest.fixture
def python(request, installed, monkeypatch):
    """Runs a script, with the environment's own MPI and compilers."""
    tools = installed(request.param)
    monkeypatch.setenv("PATH", f"{tools}:{os.environ['PATH']}")
    return lambda script, *rest, **more: launch(tools / "python", str(script), *rest, 600, **more)


@pytest.mark.parametrize("python", ["debian", "conda"], indirect=True)
def test_each_kind_of_dolfinx_problem_gets_its_points(python):
    counts = {}
    for ranks in (1, 2, 4, 7):
        cases = re.split(r"^case ", python(CASES, ranks), flags=re.MULTILINE)[1:]
        assert len(cases) >= 7
        for case in cases:
            name, count, reason = case.split()[:3]
            one = counts.setdefault(name, int(count))
            assert int(reason) > 0 and one <= (27 if name == "beam:" else 11), case
            assert int(count) <= max(one + 3, 1.25 * one), (one, case)
            assert case.count("coordinates from: attached points") == case.count("type: r3mg") > 0
            components = {"vector:": 2, "mixed:": 3, "blocks:": 3, "beam:": 3}.get(name, 1)
            assert f"components: {components}" in case


@pytest.mark.parametrize("python", ["debian", "conda"], indirect=True)
def test_a_nedelec_space_gets_its_auxiliary_spaces(python):
    script = ROOT / "tests/hosts/dolfinx_edges.py"
    one, four = (re.findall(r"^case \w+ (\d+) (\S+)", python(script, n), re.M) for n in (1, 4))
    assert len(one) == 3
    for (count, error), (more, other_error) in zip(one, four, strict=True):
        assert int(count) <= 16 and int(more) <= 1.25 * int(count), (one, four)
        assert max(float(error), float(other_error)) < 1e-5, (one, four)


@pytest.mark.parametrize("python", ["conda"], indirect=True)
@pytest.mark.parametrize(
    ("example", "most", "ranks"),
    [
        ("poisson.py 14", 9, (1, 2, 4, 7, 16)),
        ("hyperelasticity.py 6", 8, (1, 2)),
        ("stokes.py 32", 80, (1, 2)),
    ],
)
def test_dolfinx_example(python, example, most, ranks):
    outputs = [python(ROOT / "examples/dolfinx" / example, count) for count in ranks]
    found = [re.search(r"(\d+) iterations, error (\S+)", output) for output in outputs]
    one = int(found[0][1])
    assert one <= most and all(int(each[1]) <= max(one + 3, 1.25 * one) for each in found), outputs
    assert all(float(each[2]) < 1e-5 for each in found), outputs


@pytest.mark.parametrize("python", ["conda"], indirect=True)
def test_plugin_for_another_petsc_is_an_import_error(python, monkeypatch):
    monkeypatch.setenv("R3MG_PLUGIN", str(LIBRARY))
    output = python("-c 'import dolfinx, r3mg.dolfinx'", 1, check=False)
    assert re.search(r"ImportError: .* does not fit .*build_plugin", output), output
