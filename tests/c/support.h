/* A small problem, and checks, for the tests of the C interface. */
#include <r3mg.h>
#include <string.h>

#define EXPECT(condition) PetscCheck(condition, PETSC_COMM_SELF, PETSC_ERR_PLIB, "expected: %s", #condition)

/* The five-point Laplacian on a grid, for each of `components` interleaved fields. */
typedef struct {
  Mat        A;
  Vec        b, x;
  PetscInt   first, rows, total;
  PetscReal *xy; /* one point per local row */
} Grid;

static inline PetscErrorCode GridCreate(PetscInt side, PetscInt components, Grid *grid)
{
  PetscInt points = PETSC_DECIDE, all = side * side;

  PetscFunctionBeginUser;
  PetscCall(PetscSplitOwnership(PETSC_COMM_WORLD, &points, &all));
  grid->rows = points * components, grid->total = all * components;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, grid->rows, grid->rows, grid->total, grid->total, 6, NULL, 6, NULL, &grid->A));
  PetscCall(MatSetOption(grid->A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
  PetscCall(MatGetOwnershipRange(grid->A, &grid->first, NULL));
  PetscCall(PetscMalloc1(2 * grid->rows, &grid->xy));
  for (PetscInt k = 0; k < grid->rows; k++) {
    const PetscInt    row = grid->first + k, i = row / components % side, j = row / components / side, up = side * components;
    const PetscInt    columns[] = {row, i > 0 ? row - components : -1, i + 1 < side ? row + components : -1, j > 0 ? row - up : -1, j + 1 < side ? row + up : -1};
    const PetscScalar values[]  = {4, -1, -1, -1, -1};

    PetscCall(MatSetValues(grid->A, 1, &row, 5, columns, values, INSERT_VALUES));
    grid->xy[2 * k] = (PetscReal)i, grid->xy[2 * k + 1] = (PetscReal)j;
  }
  PetscCall(MatAssemblyBegin(grid->A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(grid->A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(grid->A, &grid->x, &grid->b));
  PetscCall(VecSet(grid->b, 1));
  PetscFunctionReturn(0);
}

static inline PetscErrorCode GridDestroy(Grid *grid)
{
  PetscFunctionBeginUser;
  PetscCall(MatDestroy(&grid->A));
  PetscCall(VecDestroy(&grid->b));
  PetscCall(VecDestroy(&grid->x));
  PetscCall(PetscFree(grid->xy));
  PetscFunctionReturn(0);
}

/* Collective. */
static inline PetscErrorCode SetEntry(Mat A, PetscInt row, PetscInt column, PetscScalar value)
{
  PetscFunctionBeginUser;
  PetscCall(MatSetValue(A, row, column, value, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

/* CG with r3mg, which has no coordinates yet. */
static inline PetscErrorCode SolverCreate(Mat A, KSP *ksp, PC *pc)
{
  PetscFunctionBeginUser;
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp));
  PetscCall(KSPSetOperators(*ksp, A, A));
  PetscCall(KSPSetType(*ksp, KSPCG));
  PetscCall(KSPSetNormType(*ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(*ksp, 1e-8, 0, 1e30, 1000));
  PetscCall(KSPGetPC(*ksp, pc));
  PetscCall(PCSetType(*pc, PCR3MG));
  PetscFunctionReturn(0);
}

/* Does nothing unless `pc` is a field split. */
static inline PetscErrorCode SplitByComponent(PC pc, const Grid *grid, PetscInt components)
{
  PetscFunctionBeginUser;
  for (PetscInt field = 0; field < components; field++) {
    IS rows;

    PetscCall(ISCreateStride(PETSC_COMM_WORLD, grid->rows / components, grid->first + field, components, &rows));
    PetscCall(PCFieldSplitSetIS(pc, NULL, rows));
    PetscCall(ISDestroy(&rows));
  }
  PetscFunctionReturn(0);
}

/* Solves, in at most `most` iterations, and checks the true residual. */
static inline PetscErrorCode ExpectSolution(KSP ksp, const Grid *grid, PetscInt most)
{
  Vec       residual;
  PetscInt  iterations;
  PetscReal norm, initial;

  PetscFunctionBeginUser;
  PetscCall(KSPSolve(ksp, grid->b, grid->x));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecDuplicate(grid->b, &residual));
  PetscCall(MatResidual(grid->A, grid->b, grid->x, residual));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  PetscCall(VecNorm(grid->b, NORM_2, &initial));
  PetscCall(VecDestroy(&residual));
  PetscCheck(norm <= 1e-7 * initial && iterations <= most, PETSC_COMM_SELF, PETSC_ERR_PLIB, "residual %g after %d iterations", (double)(norm / initial), (int)iterations);
  PetscFunctionReturn(0);
}

static char last_message[1024];

static inline PetscErrorCode Remember(MPI_Comm comm, int line, const char *function, const char *file, PetscErrorCode code, PetscErrorType type, const char *message, void *context)
{
  (void)comm, (void)line, (void)function, (void)file, (void)context;
  if (type == PETSC_ERROR_INITIAL) snprintf(last_message, sizeof last_message, "%s", message);
  return code;
}

/* The call must fail on this rank, with `words` in its message. */
#define EXPECT_ERROR(call, words) \
  do { \
    last_message[0] = 0; \
    PetscCall(PetscPushErrorHandler(Remember, NULL)); \
    const PetscErrorCode outcome = (call); \
    PetscCall(PetscPopErrorHandler()); \
    PetscCheck(outcome && strstr(last_message, words), PETSC_COMM_SELF, PETSC_ERR_PLIB, "expected an error about '%s', got '%s'", words, last_message); \
  } while (0)

/* What PCView() prints on the first rank, for all ranks. */
static inline PetscErrorCode ExpectInView(PC pc, const char words[])
{
  PetscViewer viewer;
  PetscMPIInt rank;
  char        text[16384] = "";
  FILE       *file        = fmemopen(text, sizeof text - 1, "w");

  PetscFunctionBeginUser;
  PetscCall(PetscViewerASCIIOpenWithFILE(PETSC_COMM_WORLD, file, &viewer));
  PetscCall(PCView(pc, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  fclose(file);
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCheck(rank > 0 || strstr(text, words), PETSC_COMM_SELF, PETSC_ERR_PLIB, "expected '%s' in:\n%s", words, text);
  PetscFunctionReturn(0);
}

/* Runs each case. The tests look for the last line. */
static inline int RunCases(int argc, char **argv, PetscErrorCode (*const cases[])(void), size_t count)
{
  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PCR3MGRegister());
  for (size_t k = 0; k < count; k++) PetscCall(cases[k]());
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "all cases passed\n"));
  PetscCall(PetscFinalize());
  return 0;
}
