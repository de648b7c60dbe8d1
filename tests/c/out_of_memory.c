/* The last rank's address space is cut short at one place of the setup after another. Each time, all
 * ranks must report it; and at last the same PC must solve. */
#include "support.h"
#include <malloc.h>
#include <sys/resource.h>
#include <unistd.h>

static rlim_t AddressSpace(void)
{
  unsigned long pages = 0;
  FILE         *file  = fopen("/proc/self/statm", "r");

  if (fscanf(file, "%lu", &pages) != 1) abort();
  fclose(file);
  return pages * (rlim_t)sysconf(_SC_PAGESIZE);
}

static PetscErrorCode Squeeze(PetscBool points, PCR3MGPreset preset)
{
  Grid           grid;
  KSP            ksp;
  PC             pc;
  struct rlimit  ample, tight;
  PetscErrorCode outcome  = PETSC_ERR_MEM;
  int            failures = -1;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(400, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PCR3MGSetPreset(pc, preset));
  /* PETSc's own factorisation would fail on one rank alone, so the coarsest level is kept small. */
  PetscCall(PCR3MGSetCoarseEqLimit(pc, 100));
  if (points) PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  /* A first solve leaves MPI and BLAS with all that they allocate. */
  PetscCall(ExpectSolution(ksp, &grid, 40));
  getrlimit(RLIMIT_AS, &ample);
  for (rlim_t room = 1 << 20; outcome; room += room / 8, failures++) {
    PetscCall(PCReset(pc));
    PetscCall(PCSetOperators(pc, grid.A, grid.A));
    malloc_trim(0);
    tight = (struct rlimit){AddressSpace() + room, ample.rlim_max};
    if (grid.first + grid.rows == grid.total) setrlimit(RLIMIT_AS, &tight);
    PetscCall(PetscPushErrorHandler(Remember, NULL));
    outcome = PCSetUp(pc);
    PetscCall(PetscPopErrorHandler());
    setrlimit(RLIMIT_AS, &ample);
    PetscCheck(!outcome || (outcome == PETSC_ERR_MEM && strstr(last_message, " bytes")), PETSC_COMM_SELF, PETSC_ERR_PLIB, "error %d: %s", (int)outcome, last_message);
  }
  EXPECT(failures >= 10);
  PetscCall(ExpectSolution(ksp, &grid, 40));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode EachPipeline(void)
{
  PetscFunctionBeginUser;
  /* Freed memory goes back to the system, so that the limit means the same each time. */
  mallopt(M_MMAP_THRESHOLD, 1 << 16);
  PetscCall(Squeeze(PETSC_TRUE, PC_R3MG_PRESET_FAST));
  PetscCall(Squeeze(PETSC_FALSE, PC_R3MG_PRESET_FAST));
  PetscCall(Squeeze(PETSC_TRUE, PC_R3MG_PRESET_REFERENCE));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {EachPipeline};

  return RunCases(argc, argv, cases, 1);
}
