"""Builds the PETSc plugin for exactly the PETSc that petsc4py uses, and prints its path.

It needs Rust, a C compiler, pkg-config and libclang.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from . import _core, _plugin


def _environment(target: Path) -> dict[str, str]:
    directory, arch = _plugin.petsc_location()
    # A conda environment has its own tools, whether or not it is active.
    path = os.pathsep.join([str(Path(sys.prefix, "bin")), os.environ.get("PATH", os.defpath)])
    own = {
        "PETSC_DIR": directory,
        "PETSC_ARCH": arch,
        "PATH": path,
        "CARGO_TARGET_DIR": str(target),
    }
    clang = find_spec("clang")
    for folder in (clang and clang.submodule_search_locations) or []:
        if Path(folder, "native").is_dir() and "LIBCLANG_PATH" not in os.environ:
            own["LIBCLANG_PATH"] = str(Path(folder, "native"))
    return {**os.environ, **own}


def _install(library: Path) -> Path:
    for place in _plugin.places():
        try:
            place.parent.mkdir(parents=True, exist_ok=True)
            # Renamed into place, since a running program may have the old file mapped.
            os.replace(shutil.copy(library, place.with_suffix(f".{os.getpid()}")), place)
            return place
        except OSError as error:
            failure = error
    raise failure


def _build() -> Path:
    with tempfile.TemporaryDirectory(prefix="r3mg-") as folder:
        for name, contents in _core.library_source():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(contents)
        environment = _environment(Path(folder, "target"))
        cargo = shutil.which("cargo", path=environment["PATH"])
        if not cargo:
            raise OSError("cargo was not found: install Rust, by rustup or `conda install rust`")
        command = [cargo, "build", "--release", "--message-format=json-render-diagnostics"]
        done = subprocess.run(command, cwd=folder, env=environment, stdout=subprocess.PIPE)
        # Cargo says where it has put the library, which its configuration may have changed.
        messages = map(json.loads, done.stdout.splitlines())
        files = [Path(file) for message in messages for file in message.get("filenames", [])]
        libraries = [file for file in files if file.name == _plugin.LIBRARY]
        if done.returncode or not libraries:
            raise OSError("the plugin was not built: the lines above say why")
        return _install(libraries[-1])


if __name__ == "__main__":
    argparse.ArgumentParser("python -m r3mg.build_plugin", description=__doc__).parse_args()
    try:
        print(_build())
    except (ImportError, OSError) as error:
        sys.exit(f"r3mg: {error}")
