/* Each fault, made on the last rank alone where it can be, must fail on all; and once it is corrected,
 * the same PC must solve. */
#include "support.h"

enum { SIDE = 40, MOST = 14 };

static Grid      grid;
static KSP       ksp;
static PC        pc;
static PetscBool last;

#define EXPECT_REFUSAL(words) EXPECT_ERROR(KSPSolve(ksp, grid.b, grid.x), words)

static PetscErrorCode Start(void)
{
  PetscFunctionBeginUser;
  PetscCall(GridCreate(SIDE, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  last = (PetscBool)(grid.first + grid.rows == grid.total);
  PetscFunctionReturn(0);
}

static PetscErrorCode MendCoordinates(void)
{
  PetscFunctionBeginUser;
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscFunctionReturn(0);
}

static PetscErrorCode Coordinates(void)
{
  const PetscReal kept = grid.xy[7];

  PetscFunctionBeginUser;
  PetscCall(PCR3MGSetCoordinateSource(pc, PC_R3MG_COORDINATE_SOURCE_REQUIRED));
  EXPECT_REFUSAL("PCSetCoordinates");
  PetscCall(MendCoordinates());
  PetscCall(PCSetCoordinates(pc, 2, grid.rows - last, grid.xy));
  EXPECT_REFUSAL("one point per row");
  PetscCall(MendCoordinates());
  /* A debugging PETSc itself refuses dimensions that differ between ranks. */
  PetscCall(PCSetCoordinates(pc, last || PetscDefined(USE_DEBUG) ? 4 : 2, grid.rows, grid.xy));
  EXPECT_REFUSAL("dim = 4");
  PetscCall(MendCoordinates());
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, last ? NULL : grid.xy));
  EXPECT_REFUSAL("null array");
  PetscCall(MendCoordinates());
  if (last) grid.xy[7] = INFINITY;
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  EXPECT_REFUSAL("point 3 is not finite");
  grid.xy[7] = kept;
  PetscCall(MendCoordinates());
  PetscFunctionReturn(0);
}

static PetscErrorCode CellsAndComponents(void)
{
  PetscInt offsets[] = {0, 2}, rows[] = {grid.first, last ? grid.total : -1}, *components;
  PetscErrorCode (*composed)(PC, PetscInt, const PetscInt[], const PetscInt[]);

  PetscFunctionBeginUser;
  PetscCall(PCR3MGSetAgglomeration(pc, PC_R3MG_AGGLOMERATION_CELL));
  EXPECT_REFUSAL("PCR3MGSetCells");
  PetscCall(PCR3MGSetCells(pc, 1, offsets, rows));
  EXPECT_REFUSAL("names block row 1600");
  rows[1] = -1, offsets[0] = last ? 3 : 0;
  PetscCall(PCR3MGSetCells(pc, 1, offsets, rows));
  EXPECT_REFUSAL("ascending");
  offsets[0] = 0;
  PetscCall(PetscObjectQueryFunction((PetscObject)pc, "PCR3MGSetCells_C", &composed));
  EXPECT(composed);
  PetscCall(composed(pc, 1, offsets, rows));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(PCR3MGSetAgglomeration(pc, PC_R3MG_AGGLOMERATION_POINT));

  PetscCall(PetscCalloc1(grid.rows, &components));
  PetscCall(PCR3MGSetComponents(pc, grid.rows - last, components));
  EXPECT_REFUSAL("PCR3MGSetComponents");
  components[5] = last ? -1 : 0;
  PetscCall(PCR3MGSetComponents(pc, grid.rows, components));
  EXPECT_REFUSAL("row 5 has component -1");
  PetscCall(PCR3MGSetComponents(pc, 0, NULL));
  PetscCall(PetscFree(components));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscFunctionReturn(0);
}

static PetscErrorCode RefuseMatrix(Mat *matrix, const char words[])
{
  PetscFunctionBeginUser;
  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetOperators(ksp, *matrix, *matrix));
  EXPECT_ERROR(PCSetUp(pc), words);
  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetOperators(ksp, grid.A, grid.A));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(MatDestroy(matrix));
  PetscFunctionReturn(0);
}

static PetscErrorCode Matrices(void)
{
  Mat matrix;

  PetscFunctionBeginUser;
  PetscCall(MatCreateShell(PETSC_COMM_WORLD, grid.rows, grid.rows, grid.total, grid.total, NULL, &matrix));
  PetscCall(RefuseMatrix(&matrix, "no entries to read"));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, grid.rows, grid.rows, grid.total, grid.total, 1, NULL, 0, NULL, &matrix));
  PetscCall(RefuseMatrix(&matrix, "MatAssemblyEnd"));
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, grid.rows, grid.rows + last, grid.total, grid.total + 1, 1, NULL, 1, NULL, &matrix));
  PetscCall(SetEntry(matrix, 0, 0, 1));
  PetscCall(RefuseMatrix(&matrix, "not square"));
  PetscFunctionReturn(0);
}

static PetscErrorCode Options(void)
{
  const char *const bad[][2] = {
    {"-pc_r3mg_degree",    "17"   },
    {"-pc_r3mg_levels",    "two"  },
    {"-pc_r3mg_preset",    "quick"},
    {"-pc_r3mg_threshold", "nan"  },
  };
  Mat         matrix;
  PetscMPIInt ranks;

  PetscFunctionBeginUser;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(bad); k++) {
    PetscCall(PetscOptionsSetValue(NULL, bad[k][0], bad[k][1]));
    EXPECT_ERROR(PCSetFromOptions(pc), bad[k][0]);
    PetscCall(PetscOptionsClearValue(NULL, bad[k][0]));
  }
  EXPECT_ERROR(PCR3MGSetSmootherSteps(pc, 0), "1 to 100");
  EXPECT_ERROR(PCR3MGSetTree(pc, (PCR3MGTree)7), "one of bisection");
  EXPECT_ERROR(PCR3MGCreateInterpolation(pc, 0, &matrix), "level 0");
  EXPECT_ERROR(PCR3MGCreateOperator(pc, last ? 99 : 0, &matrix), "level 99");
  EXPECT_ERROR(PCR3MGGetLevels(pc, NULL), "null pointer");
  PetscCall(PCR3MGSetViewAgglomerates(pc, "no/such/folder.vtu"));
  EXPECT_REFUSAL("cannot write");
  PetscCall(PCR3MGSetViewAgglomerates(pc, NULL));
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &ranks));
  PetscCall(PCR3MGSetDegree(pc, last ? 1 : 2));
  if (ranks > 1) EXPECT_REFUSAL("differs between ranks");
  PetscCall(PCR3MGSetDegree(pc, 2));
  PetscCall(PCSetFromOptions(pc));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscFunctionReturn(0);
}

static PetscErrorCode ExpectNumericalFailure(const char words[])
{
  KSPConvergedReason reason;

  PetscFunctionBeginUser;
  PetscCall(KSPSolve(ksp, grid.b, grid.x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  EXPECT(reason == KSP_DIVERGED_PC_FAILED);
  PetscCall(ExpectInView(pc, words));
  PetscCall(MatScale(grid.A, 2));
  PetscCall(KSPSetOperators(ksp, grid.A, grid.A));
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_TRUE));
  EXPECT_REFUSAL(words);
  PetscCall(KSPSetErrorIfNotConverged(ksp, PETSC_FALSE));
  PetscCall(MatScale(grid.A, 0.5));
  PetscFunctionReturn(0);
}

static PetscErrorCode Values(void)
{
  const struct {
    PetscInt    column;
    PetscScalar bad, good;
    const char *words;
  } faults[] = {
    {1549, NAN,      -1, "row 1550 of the matrix has an entry that is NaN"},
    {1551, INFINITY, -1, "row 1550 of the matrix has an entry that is NaN"},
    {1550, NAN,      4,  "row 1550 of the matrix has an entry that is NaN"},
    {1550, 0,        4,  "row 1550 has a zero diagonal"                   },
    {1550, -4,       4,  "indefinite"                                     },
  };

  PetscFunctionBeginUser;
  for (int reuse = 0; reuse < 2; reuse++) {
    PetscCall(PCR3MGSetReuseInterpolation(pc, (PetscBool)reuse));
    for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(faults); k++) {
      PetscCall(SetEntry(grid.A, 1550, faults[k].column, faults[k].bad));
      PetscCall(ExpectNumericalFailure(faults[k].words));
      PetscCall(SetEntry(grid.A, 1550, faults[k].column, faults[k].good));
      PetscCall(ExpectSolution(ksp, &grid, MOST));
    }
    PetscCall(MatShift(grid.A, -0.25));
    PetscCall(ExpectNumericalFailure("indefinite"));
    PetscCall(MatShift(grid.A, 0.25));
    PetscCall(ExpectSolution(ksp, &grid, MOST));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode Finish(void)
{
  PetscFunctionBeginUser;
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {Start, Coordinates, CellsAndComponents, Matrices, Options, Values, Finish};

  return RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases));
}
