"""Where the PETSc plugin is kept. One binary serves one PETSc, so each has a folder of its own."""

import hashlib
import site
import sys
import sysconfig
from pathlib import Path

from . import _core

LIBRARY = "libr3mg.dylib" if sys.platform == "darwin" else "libr3mg.so"


def petsc_location() -> tuple[str, str]:
    """The `PETSC_DIR` and `PETSC_ARCH` of petsc4py."""
    try:
        import petsc4py
    except ImportError as error:
        raise ImportError(
            "r3mg's PETSc plugin needs petsc4py: install that, or use r3mg.solve, which does not"
        ) from error
    configuration = petsc4py.get_config()
    return configuration["PETSC_DIR"], configuration["PETSC_ARCH"]


def places() -> list[Path]:
    """The plugin's path in this environment, and among the user's files. It changes with PETSc's
    place, version and configuration, and with r3mg's source."""
    directory, arch = petsc_location()
    digest = hashlib.sha256(bytes(Path(directory, arch).resolve()))
    for header in (
        Path(directory, arch, "include/petscconf.h"),
        Path(directory, "include/petscversion.h"),
    ):
        digest.update(header.read_bytes() if header.exists() else b"")
    for _, contents in sorted(_core.library_source()):
        digest.update(contents)
    roots = sysconfig.get_path("data"), site.getuserbase()
    return [Path(root, "lib", "r3mg", digest.hexdigest()[:16], LIBRARY) for root in roots]
