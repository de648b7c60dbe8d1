"""Other ways to build and load the library. `make test-all` builds the other PETScs first."""

import os
import re
import shutil
import subprocess

import pytest

from testbed import ROOT
from testbed.run import BUILD, LIBRARY, launch

CONDA = BUILD / "conda-petsc"
OTHERS = {"newest": BUILD / "newest", "wide": BUILD / "wide"}
FROM_DEBIAN = {"default": "", "wide": "/usr/lib/petsc64"}
FROM_CONDA = {"newest": CONDA, "dolfinx": BUILD / "conda-dolfinx"}


def cargo(arguments, folder, **variables):
    environment = os.environ | {"CARGO_TARGET_DIR": str(BUILD / "elsewhere"), **variables}
    command = ["cargo", *arguments.split()]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_git_dependency_runs_the_rust_example(checkout, project):
    (project / "src").mkdir()
    shutil.copy(ROOT / "examples/conjugate_gradient.rs", project / "src/main.rs")
    (project / "Cargo.toml").write_text(
        '[package]\nname = "user"\nedition = "2024"\n[dependencies]\n'
        f'r3mg = {{ git = "file://{checkout}", default-features = false }}\n'
    )
    done = cargo("run --release", project)
    assert done.returncode == 0, done.stderr
    assert int(re.search(r"(\d+) iterations", done.stdout)[1]) <= 10


@pytest.mark.parametrize(
    ("version", "configuration", "cure"),
    [
        (None, "", "petsc-dev"),
        ("3.17.0", "#define PETSC_USE_REAL_DOUBLE 1", "3.18 or later"),
        ("3.20.0", "#define PETSC_USE_COMPLEX 1", "--with-scalar-type=real"),
        ("3.20.0", "#define PETSC_USE_REAL_SINGLE 1", "--with-precision=double"),
    ],
)
def test_unsuitable_petsc_is_refused_at_build_time(
    checkout, tmp_path, version, configuration, cure
):
    if version:
        (tmp_path / "petscconf.h").write_text(configuration)
        (tmp_path / "lib/pkgconfig").mkdir(parents=True)
        (tmp_path / "lib/pkgconfig/petsc.pc").write_text(
            f"Name: PETSc\nDescription: a mock\nVersion: {version}\nCflags: -I{tmp_path}\n"
        )
    done = cargo("build --release", checkout, PETSC_DIR=str(tmp_path))
    assert done.returncode != 0 and cure in done.stderr


@pytest.mark.parametrize("petsc", ["", str(CONDA)], ids=["debian", "conda"])
def test_petsc_gets_its_own_mpi_whichever_is_first_on_the_path(checkout, petsc):
    path = os.environ["PATH"] if petsc else f"{CONDA}/bin:{os.environ['PATH']}"
    done = cargo("check --release -vv", checkout, PETSC_DIR=petsc, PATH=path)
    assert done.returncode == 0, done.stderr
    folders = re.findall(r"rustc-link-search=native=(/\S+)", done.stdout)
    own = (str(BUILD / "elsewhere"), os.environ["CARGO_BUILD_BUILD_DIR"])
    outside = [folder for folder in folders if not folder.startswith(own)]
    assert len(outside) >= 2 and all((str(CONDA) in each) == bool(petsc) for each in outside)


@pytest.fixture(scope="module")
def unlinked(tmp_path_factory):
    """For each PETSc, a program that only starts it."""
    folder = tmp_path_factory.mktemp("unlinked")
    (folder / "start.c").write_text(
        "#include <petscsys.h>\nint main(int argc, char **argv) {\n"
        "return PetscInitialize(&argc, &argv, NULL, NULL) ? 3 : PetscFinalize(); }\n"
    )
    for name, root in (FROM_DEBIAN | FROM_CONDA).items():
        places = [f"SOURCE={folder}/start.c", f"PROGRAM={folder}/{name}", f"PETSC_DIR={root}"]
        compiler = [f"MPICC=OMPI_CC=gcc {root}/bin/mpicc"] if name in FROM_CONDA else []
        subprocess.run(["make", "-s", "unlinked", *places, *compiler], cwd=ROOT, check=True)
    return folder


@pytest.mark.parametrize("built_for", ["default", *OTHERS])
@pytest.mark.parametrize("running", [*FROM_DEBIAN, *FROM_CONDA])
def test_loading_into_another_petsc_is_an_error(unlinked, built_for, running):
    library = OTHERS[built_for] / "target/release/libr3mg.so" if built_for in OTHERS else LIBRARY
    output = launch(unlinked / running, f"-dll_append {library}", check=built_for == running)
    refusals = ["rebuild r3mg"]
    if (built_for in FROM_CONDA) != (running in FROM_CONDA):
        # Their system libraries clash, so the loader may refuse before any of r3mg's code runs.
        refusals.append("Unable to open dynamic library")
    assert any(refusal in output for refusal in refusals) == (built_for != running), output
    assert "signal" not in output.lower()


@pytest.mark.parametrize(
    "program", ["lifecycle", "bad_input", "nested", "contract", "loads", "random_calls -seeds 25"]
)
def test_clean_under_valgrind(program):
    checks = "--leak-check=full --show-leak-kinds=definite --num-callers=40"
    output = launch("valgrind", f"{checks} {BUILD}/{program}", timeout=1500, check=False)
    assert "all cases passed" in output
    # Open MPI and PETSc lose memory of their own; no report may pass through the library.
    reports = re.split(r"^==\d+== $", output, flags=re.MULTILINE)
    ours = re.compile(r"(?:at|by) 0x\w+: .*(?:r3mg|R3MG)")
    assert [report for report in reports if ours.search(report)] == []
