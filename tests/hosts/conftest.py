import os
import shutil
import subprocess

import pytest

from testbed import ROOT


@pytest.fixture(scope="session", autouse=True)
def shared_builds():
    """These tests build the library many times. All take what `make` has compiled already."""
    with pytest.MonkeyPatch.context() as patch:
        folder = os.environ.get("CARGO_BUILD_BUILD_DIR", ROOT / "target")
        patch.setenv("CARGO_BUILD_BUILD_DIR", str(folder))
        patch.setenv("PATH", str(ROOT / "tests/hosts/bin"), os.pathsep)
        # As in Cargo.toml, for projects that only depend on r3mg.
        patch.setenv("CARGO_PROFILE_RELEASE_CODEGEN_UNITS", "4")
        yield


@pytest.fixture
def project(tmp_path):
    """A folder for a crate that depends on r3mg. Its own build of the core is not optimised."""
    (tmp_path / ".cargo").mkdir()
    (tmp_path / ".cargo/config.toml").write_text("profile.release.package.r3mg-core.opt-level = 0")
    return tmp_path


@pytest.fixture(scope="session")
def checkout(tmp_path_factory):
    """The tracked files as they are now, in a repository of their own."""
    folder = tmp_path_factory.mktemp("checkout")
    for name in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(ROOT / name, folder / name)
    identity = "-c user.name=test -c user.email=test@localhost"
    script = f"git init -q && git add -A && git {identity} commit -q -m test"
    subprocess.run(script, shell=True, cwd=folder, check=True)
    return folder


@pytest.fixture(scope="session")
def prefix(checkout, tmp_path_factory):
    """An installation, staged through DESTDIR, whose source and build folders are gone."""
    work = tmp_path_factory.mktemp("install")
    source, staged, final = work / "source", work / "staged", work / "prefix"
    shutil.copytree(checkout, source)
    command = [
        "make",
        "install",
        "install-csr",
        f"PREFIX={final}",
        f"DESTDIR={staged}",
        "BUILD=build",
        "CARGO_TARGET_DIR=target",
    ]
    subprocess.run(command, cwd=source, check=True)
    shutil.move(f"{staged}{final}", final)
    shutil.rmtree(source)
    return final
