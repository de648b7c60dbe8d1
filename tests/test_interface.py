"""The C programs in `c/`, and the library as a file. These need nothing but PETSc."""

import re
import subprocess

import pytest

from testbed import ROOT
from testbed.run import BUILD, LIBRARY, launch

PROGRAMS = [
    "lifecycle",
    "bad_input",
    "nested",
    "discovery",
    "contract",
    "random_calls",
    "loads",
    "edges",
]


@pytest.mark.parametrize("ranks", [1, 2, 3])
@pytest.mark.parametrize("program", PROGRAMS)
def test_program_passes_and_leaks_nothing(program, ranks):
    seeds = "-seeds 60" if ranks > 2 else ""
    # A block's guards are checked when it is freed. Checking all blocks at each call is slow.
    checks = "-malloc_dump -malloc_debug" if ranks == 1 else "-malloc_dump"
    output = launch(BUILD / program, f"{checks} {seeds}", ranks, timeout=300)
    assert "all cases passed" in output
    # PETSc loses some memory itself: its copy of the coordinates under PCFIELDSPLIT, and the
    # heading of a list of options that ends in an error.
    excused = dict.fromkeys(["nested", "contract"], "PCSetCoordinates_FieldSplit")
    excused["bad_input"] = "PetscStrallocpy"
    leaks = [line for line in output.splitlines() if re.match(r"\[ *\d+\] *\d+ bytes", line)]
    assert [line for line in leaks if excused.get(program, "nothing") not in line] == []


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_lack_of_memory_is_a_quiet_error_on_every_rank(ranks, monkeypatch):
    monkeypatch.setenv("RUST_BACKTRACE", "1")
    assert launch(BUILD / "out_of_memory", ranks=ranks).strip() == "all cases passed"


def test_library_exports_just_its_header():
    declared = re.findall(r"^PetscErrorCode (\w+)", (ROOT / "include/r3mg.h").read_text(), re.M)
    symbols = subprocess.check_output(["nm", "-D", "--defined-only", "-j", LIBRARY], text=True)
    assert sorted(symbols.split()) == sorted(declared)


def test_help_header_and_table_list_the_same_options():
    options = set(re.findall(r"^ +-pc_r3mg_(\w+):? <", launch(BUILD / "poisson", "-help"), re.M))
    table = re.findall(r"^\| `-pc_r3mg_(\w+)", (ROOT / "docs/options.md").read_text(), re.M)
    assert len(options) > 15 and sorted(table) == sorted(options)
    header = (ROOT / "include/r3mg.h").read_text()
    for option in options:
        assert f"PCR3MGSet{option.title().replace('_', '')}(PC pc" in header
