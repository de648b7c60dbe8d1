/* Random sizes, point clouds, options and orders of calls. The matrix is always definite, so each
 * solve must give a solution or one of r3mg's errors for bad input. Every rank draws the same
 * numbers. -first_seed N and -seeds N choose the cases. */
#include "support.h"

static uint64_t state;

static PetscInt Below(PetscInt limit)
{
  state = state * 6364136223846793005u + 1442695040888963407u;
  return (PetscInt)((state >> 33) % (uint64_t)limit);
}

static PetscErrorCode RandomPoints(PC pc, const Grid *grid)
{
  const PetscReal units[] = {1, 1e-9, 1e-200, 1e12, 1e200}, unit = units[Below(5)], offset = Below(4) ? 0 : 5e6 * unit;
  const PetscInt  dim = 1 + Below(3), cloud = Below(7);
  PetscReal      *xyz;

  PetscFunctionBeginUser;
  PetscCall(PetscMalloc1(3 * grid->rows + 3, &xyz));
  for (PetscInt row = 0; row < grid->total; row++)
    for (PetscInt axis = 0; axis < dim; axis++) {
      const PetscInt k = row - grid->first, drawn = Below(100000);

      if (k < 0 || k >= grid->rows) continue;
      const PetscReal true_place = axis < 2 ? grid->xy[2 * k + axis] : 0;
      /* True, scattered, coincident, collinear, clustered, and graded over many decades. */
      const PetscReal places[] = {true_place, true_place, (PetscReal)drawn, 0, (PetscReal)(row * (axis + 1)), (PetscReal)(drawn % 3), PetscPowReal(0.7, (PetscReal)(drawn % 400))};
      xyz[dim * k + axis]      = offset + unit * places[cloud];
    }
  PetscCall(PCSetCoordinates(pc, dim, grid->rows + (Below(12) == 0), xyz));
  PetscCall(PetscFree(xyz));
  PetscFunctionReturn(0);
}

static PetscErrorCode RandomCells(PC pc, const Grid *grid)
{
  enum { CELLS = 60 };
  PetscInt offsets[CELLS + 1] = {0}, rows[8 * CELLS];

  for (int cell = 0; cell < CELLS; cell++) offsets[cell + 1] = offsets[cell] + Below(9);
  for (int k = 0; k < 8 * CELLS; k++) rows[k] = Below(grid->total + 1) - 1;
  return PCR3MGSetCells(pc, Below(CELLS + 1), offsets, rows);
}

static PetscErrorCode RandomComponents(PC pc, const Grid *grid)
{
  const PetscInt count = 1 + Below(4), run = 1 + Below(50);
  PetscInt      *components;

  PetscFunctionBeginUser;
  PetscCall(PetscMalloc1(grid->rows, &components));
  for (PetscInt k = 0; k < grid->rows; k++) components[k] = (grid->first + k) / run % count;
  PetscCall(PCR3MGSetComponents(pc, Below(3) ? grid->rows : 0, components));
  PetscCall(PetscFree(components));
  PetscFunctionReturn(0);
}

/* Some values are out of range. */
static PetscErrorCode RandomOption(PC pc)
{
  switch (Below(20)) {
  case 0: return PCR3MGSetPreset(pc, (PCR3MGPreset)Below(3));
  case 1: return PCR3MGSetAgglomeration(pc, (PCR3MGAgglomeration)Below(3));
  case 2: return PCR3MGSetTree(pc, (PCR3MGTree)Below(4));
  case 3: return PCR3MGSetMinEntries(pc, Below(11));
  case 4: return PCR3MGSetSkipLeaves(pc, (PetscBool)Below(2));
  case 5: return PCR3MGSetAgglomerateSize(pc, Below(60));
  case 6: return PCR3MGSetDegree(pc, Below(7) - 1);
  case 7: return PCR3MGSetSpace(pc, (PCR3MGSpace)Below(2));
  case 8: return PCR3MGSetLevels(pc, Below(7));
  case 9: return PCR3MGSetCoarseEqLimit(pc, Below(100));
  case 10: return PCR3MGSetCycleType(pc, (PCR3MGCycleType)Below(2));
  case 11: return PCR3MGSetSmoother(pc, (PCR3MGSmoother)Below(2));
  case 12: return PCR3MGSetSmootherSteps(pc, Below(3));
  case 13: return PCR3MGSetSmootherBlockSize(pc, Below(70));
  case 14: return PCR3MGSetPrecision(pc, (PCR3MGPrecision)Below(2));
  case 15: return PCR3MGSetThreshold(pc, 0.1 * (PetscReal)Below(12));
  case 16: return PCR3MGSetKernels(pc, (PCR3MGKernels)Below(3));
  case 17: return PCR3MGSetCoordinateSource(pc, (PCR3MGCoordinateSource)Below(3));
  case 18: return PCR3MGSetSmootherOverlap(pc, 0.1 * (PetscReal)Below(12));
  default: return PCR3MGSetReuseInterpolation(pc, (PetscBool)Below(2));
  }
}

static PetscErrorCode RandomMatrix(KSP ksp, Grid *grid)
{
  PetscFunctionBeginUser;
  PetscCall(GridCreate(1 + Below(Below(2) ? 6 : 28), 1 + Below(3), grid));
  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetOperators(ksp, grid->A, grid->A));
  PetscFunctionReturn(0);
}

static PetscInt solved;

static PetscErrorCode RandomCall(KSP ksp, PC pc, Grid *grid)
{
  Mat      matrix = NULL;
  PetscInt row    = Below(grid->total);

  PetscFunctionBeginUser;
  switch (Below(16)) {
  case 0: PetscCall(GridDestroy(grid)); PetscCall(RandomMatrix(ksp, grid)); PetscCall(RandomPoints(pc, grid)); break;
  case 1: PetscCall(RandomPoints(pc, grid)); break;
  case 2: PetscCall(RandomCells(pc, grid)); break;
  case 3: PetscCall(RandomComponents(pc, grid)); break;
  case 4: PetscCall(MatScale(grid->A, Below(2) ? 1e3 : 1e-3)); break;
  case 5: PetscCall(MatZeroRowsColumns(grid->A, 1, &row, 1, NULL, NULL)); break;
  case 6: PetscCall(Below(2) ? PCR3MGCreateOperator(pc, Below(4), &matrix) : PCR3MGCreateInterpolation(pc, Below(4), &matrix)); break;
  case 7: PetscCall(ExpectInView(pc, "r3mg")); break;
  case 8: case 9: case 10: PetscCall(ExpectSolution(ksp, grid, 1000)); solved++; break;
  default: PetscCall(RandomOption(pc));
  }
  PetscCall(MatDestroy(&matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode Seeds(void)
{
  PetscInt first = 0, seeds = 200;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-first_seed", &first, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-seeds", &seeds, NULL));
  for (PetscInt seed = first; seed < first + seeds; seed++) {
    Grid grid;
    KSP  ksp;
    PC   pc;

    state = (uint64_t)seed;
    PetscCall(SolverCreate(NULL, &ksp, &pc));
    if (Below(2)) PetscCall(PCShellSetR3MG(pc));
    PetscCall(RandomMatrix(ksp, &grid));
    if (Below(8)) PetscCall(RandomPoints(pc, &grid));
    for (int call = 0; call < 40; call++) {
      PetscCall(PetscPushErrorHandler(Remember, NULL));
      const PetscErrorCode outcome = RandomCall(ksp, pc, &grid);
      PetscCall(PetscPopErrorHandler());
      const PetscBool refused = (PetscBool)(!strncmp(last_message, "r3mg: ", 6) && (outcome == PETSC_ERR_ARG_WRONG || outcome == PETSC_ERR_ARG_OUTOFRANGE));
      PetscCheck(!outcome || (refused && !strstr(last_message, "internal")), PETSC_COMM_SELF, PETSC_ERR_PLIB, "seed %d, call %d: %s", (int)seed, call, last_message);
    }
    PetscCall(KSPDestroy(&ksp));
    PetscCall(GridDestroy(&grid));
  }
  EXPECT(solved >= seeds);
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {Seeds};

  return RunCases(argc, argv, cases, 1);
}
