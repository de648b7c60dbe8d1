import os
import shutil
import subprocess

import pytest

from testbed import ROOT


@pytest.fixture(scope="session", autouse=True)
def quick_builds(tmp_path_factory):
    """These tests build the library many times, and solve only small systems with it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1")
        patch.setenv("CARGO_PROFILE_DEV_OPT_LEVEL", "0")
        # All workers share what they compile. Each has a folder of its own within the run's.
        run = tmp_path_factory.getbasetemp()
        run = run.parent if "PYTEST_XDIST_WORKER" in os.environ else run
        patch.setenv("CARGO_BUILD_BUILD_DIR", str(run / "cargo"))
        yield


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
