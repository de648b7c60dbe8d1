"""Running PETSc programs, and the driver in particular."""

import json
import os
import shlex
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from . import ROOT
from .cache import locked

BUILD = Path(os.environ.get("R3MG_BUILD", ROOT / "build"))
LIBRARY = Path(os.environ.get("R3MG_LIBRARY", ROOT / "target" / "release" / "libr3mg.so"))

# What the true residual may be once a solver reports 1e-8 for its recursive one.
TRUE_RESIDUAL = 3e-8
# A factorisation would meet any limit on iterations.
MULTIGRID = "-pc_r3mg_direct never"
# One solve seldom repays a remedy, and these many do.
MANY_SOLVES = "-pc_r3mg_expected_solves 10"

# Lets Open MPI start quickly, on this host alone, as root, and with more ranks than cores.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    "SCOTCH_PTHREAD_NUMBER": "1",
}
# Ranks stay on the cores that this process has, and give way to each other while they wait.
SHARING_CORES = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def launch(
    program: Path | str,
    arguments: str = "",
    ranks: int = 1,
    timeout: float = 120,
    check: bool = True,
) -> str:
    """All that a program prints. It is killed, with its ranks, after `timeout` seconds."""
    environment = MPI_ENVIRONMENT | dict(os.environ)
    if ranks > len(os.sched_getaffinity(0)):
        environment |= SHARING_CORES
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = ["timeout", "-k", "5", str(timeout), *launcher, str(program), *shlex.split(arguments)]
    # Open MPI runs that share a temporary folder may remove it under each other.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        done = subprocess.run(
            command,
            env=environment | {"TMPDIR": scratch},
            text=True,
            check=False,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
    if done.returncode == 124 or (check and done.returncode != 0):
        raise RuntimeError(f"{shlex.join(command)} ended with {done.returncode}:\n{done.stdout}")
    return done.stdout


@dataclass(frozen=True)
class Result:
    figures: dict[str, Any]
    output: str

    def __getitem__(self, name: str) -> Any:
        return self.figures[name]

    @property
    def seconds(self) -> float:
        return float(self["setup"] + self["solve"])

    @property
    def converged(self) -> bool:
        """By the true residual too, which rounding may leave a little above CG's own."""
        return bool(self["reason"] > 0 and self["residual"] < TRUE_RESIDUAL)

    def levels(self) -> list[dict[str, str]]:
        """The table that `-ksp_view` printed, finest level first."""
        lines = [line.strip() for line in self.output.splitlines()]
        start = next(at for at, line in enumerate(lines) if line.startswith("level  "))
        headings = [heading.strip() for heading in lines[start].split("  ") if heading]
        rows = lines[start + 1 : start + 1 + self["levels"]]
        return [dict(zip(headings, row.split(), strict=True)) for row in rows]


def describe(system: Path) -> dict[str, int]:
    description: dict[str, int] = json.loads((system / "system.json").read_text())
    return description


def blocks(system: Path) -> str:
    """The option that gives the driver a system's own block size."""
    return f"-block_size {describe(system)['block_size']}"


def solve(system: Path, options: str = "", ranks: int = 1, timeout: float = 300) -> Result:
    """CG with r3mg to 1e-8 in the unpreconditioned norm, unless `options` say otherwise."""
    shape = describe(system)
    arguments = (
        f"-system {shlex.quote(str(system))} -dim {shape['dim']} -cell_size {shape['cell_size']}"
    )
    output = launch(BUILD / "driver", f"{arguments} {options}", ranks, timeout)
    figures: dict[str, Any] = {}
    for line in output.splitlines():
        if line.startswith("figure "):
            _, name, value = line.split()
            figures[name] = int(value) if value.lstrip("-").isdigit() else float(value)
    return Result(figures, output)


def direct_residual(system: Path) -> float:
    """What MUMPS leaves of the load. It is kept with the system."""
    kept = system / "direct_residual.txt"
    with locked(kept):
        if not kept.exists():
            result = solve(system, "-pc_type lu -pc_factor_mat_solver_type mumps")
            kept.write_text(str(result["residual"]))
        return float(kept.read_text())
