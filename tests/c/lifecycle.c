/* The ways in, and everything that may happen to a PC in its life. */
#include "support.h"

enum { SIDE = 48, MOST = 14 };

static PetscErrorCode Identity(PC pc, Vec in, Vec out)
{
  (void)pc;
  return VecCopy(in, out);
}

static PetscErrorCode AllRoutesGiveOneAnswer(void)
{
  Grid      grid;
  Vec       first;
  PetscBool same;

  PetscFunctionBeginUser;
  PetscCall(PCR3MGRegister());
  PetscCall(GridCreate(SIDE, 1, &grid));
  PetscCall(VecDuplicate(grid.x, &first));
  PetscCall(PetscOptionsInsertString(NULL, "-routed_pc_type shell -routed_pc_shell_type r3mg"));
  for (int route = 0; route < 3; route++) {
    KSP ksp;
    PC  pc;

    PetscCall(SolverCreate(grid.A, &ksp, &pc));
    if (route == 1) PetscCall(PCShellSetR3MG(pc));
    if (route == 2) PetscCall(KSPSetOptionsPrefix(ksp, "routed_"));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(PetscObjectTypeCompare((PetscObject)pc, route ? PCSHELL : PCR3MG, &same));
    EXPECT(same);
    PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
    PetscCall(ExpectSolution(ksp, &grid, MOST));
    if (route == 0) PetscCall(VecCopy(grid.x, first));
    PetscReal difference;
    PetscCall(VecAXPY(grid.x, -1, first));
    PetscCall(VecNorm(grid.x, NORM_INFINITY, &difference));
    EXPECT(difference < 1e-10);
    PetscCall(KSPDestroy(&ksp));
  }
  PetscCall(VecDestroy(&first));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode OtherShellsAreUnaffected(void)
{
  Grid     grid;
  KSP      ksp;
  PC       pc;
  PetscInt iterations;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(SIDE, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PCSetType(pc, PCSHELL));
  PetscCall(PCShellSetApply(pc, Identity));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(PCR3MGSetDegree(pc, 1));
  PetscCall(ExpectSolution(ksp, &grid, 107));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  EXPECT(iterations > 50);
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode Changes(PetscBool reuse)
{
  Grid grid, other;
  KSP  ksp;
  PC   pc;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(SIDE, 1, &grid));
  PetscCall(GridCreate(SIDE - 9, 1, &other));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PCR3MGSetReuseInterpolation(pc, reuse));
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  PetscCall(ExpectSolution(ksp, &grid, MOST));

  /* New values, then a new pattern. */
  PetscCall(MatScale(grid.A, -1e20));
  PetscCall(MatShift(grid.A, -1e19));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(SetEntry(grid.A, 0, grid.total - 1, 1e20));
  PetscCall(SetEntry(grid.A, grid.total - 1, 0, 1e20));
  PetscCall(ExpectSolution(ksp, &grid, MOST));

  /* New coordinates, with the matrix as it is. */
  for (PetscInt k = 0; k < 2 * grid.rows; k++) grid.xy[k] *= 1e6;
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(ExpectInView(pc, "e6  "));

  /* A reset keeps the coordinates. */
  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetOperators(ksp, grid.A, grid.A));
  PetscCall(ExpectSolution(ksp, &grid, MOST));

  PetscCall(KSPReset(ksp));
  PetscCall(KSPSetOperators(ksp, other.A, other.A));
  PetscCall(PCSetCoordinates(pc, 2, other.rows, other.xy));
  PetscCall(ExpectSolution(ksp, &other, MOST));

  PetscCall(PCSetType(pc, PCJACOBI));
  PetscCall(ExpectSolution(ksp, &other, 88));
  PetscCall(PCSetType(pc, PCR3MG));
  PetscCall(PCSetCoordinates(pc, 2, other.rows, other.xy));
  PetscCall(ExpectSolution(ksp, &other, MOST));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscCall(GridDestroy(&other));
  PetscFunctionReturn(0);
}

static PetscErrorCode ChangesAreFollowed(void)
{
  PetscFunctionBeginUser;
  PetscCall(Changes(PETSC_FALSE));
  PetscCall(Changes(PETSC_TRUE));
  PetscFunctionReturn(0);
}

static PetscErrorCode PrefixesKeepTwoApart(void)
{
  const char *const prefixes[] = {"left_", "right_"};
  Grid              grid;
  KSP               ksp[2];
  PC                pc[2];
  PetscInt          levels;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsInsertString(NULL, "-left_pc_r3mg_levels 2 -right_pc_r3mg_levels 3 -right_r3mg_coarse_pc_type svd"));
  PetscCall(GridCreate(SIDE, 1, &grid));
  for (int k = 0; k < 2; k++) {
    PetscCall(SolverCreate(grid.A, &ksp[k], &pc[k]));
    PetscCall(KSPSetOptionsPrefix(ksp[k], prefixes[k]));
    PetscCall(KSPSetFromOptions(ksp[k]));
    PetscCall(PCSetCoordinates(pc[k], 2, grid.rows, grid.xy));
    PetscCall(KSPSetUp(ksp[k]));
  }
  PetscCall(ExpectInView(pc[1], "type: svd"));
  for (int k = 0; k < 2; k++) {
    PetscCall(ExpectSolution(ksp[k], &grid, MOST));
    PetscCall(PCR3MGGetLevels(pc[k], &levels));
    EXPECT(levels == 2 + k);
    PetscCall(KSPDestroy(&ksp[k]));
  }
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode SettersOverrideThePreset(void)
{
  Grid grid;
  KSP  ksp, coarse;
  PC   pc, coarse_pc;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(SIDE, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
#define EXPECT_SETTING(call, words) \
  do { \
    PetscCall(call); \
    PetscCall(ExpectSolution(ksp, &grid, 17)); \
    PetscCall(ExpectInView(pc, words)); \
  } while (0)
  EXPECT_SETTING(PCR3MGSetCoarseEqLimit(pc, 50), "coarse_eq_limit 50");
  EXPECT_SETTING(PCR3MGSetAgglomerateSize(pc, 20), "agglomerate_size 20");
  EXPECT_SETTING(PCR3MGSetSmootherBlockSize(pc, 20), "smoother_block_size 20");
  EXPECT_SETTING(PCR3MGSetDegree(pc, 3), "degree 3");
  EXPECT_SETTING(PCR3MGSetPreset(pc, PC_R3MG_PRESET_REFERENCE), "degree 3, space tensor");
  EXPECT_SETTING(PCR3MGSetSpace(pc, PC_R3MG_SPACE_TOTAL), "space total");
  EXPECT_SETTING(PCR3MGSetTree(pc, PC_R3MG_TREE_RSTAR), "tree rstar");
  EXPECT_SETTING(PCR3MGSetMinEntries(pc, 8), "min_entries 8");
  EXPECT_SETTING(PCR3MGSetSkipLeaves(pc, PETSC_FALSE), "skip_leaves false");
  EXPECT_SETTING(PCR3MGSetCycleType(pc, PC_R3MG_CYCLE_W), "cycle_type w");
  EXPECT_SETTING(PCR3MGSetChebyshevDegree(pc, 4), "chebyshev_degree 4");
  EXPECT_SETTING(PCR3MGSetSmoother(pc, PC_R3MG_SMOOTHER_GAUSS_SEIDEL), "smoother gauss_seidel");
  EXPECT_SETTING(PCR3MGSetSmootherSteps(pc, 3), "smoother_steps 3");
  EXPECT_SETTING(PCR3MGSetPrecision(pc, PC_R3MG_PRECISION_MIXED), "precision mixed");
  EXPECT_SETTING(PCR3MGSetThreshold(pc, 0.125), "threshold 0.125");
  EXPECT_SETTING(PCR3MGSetKernels(pc, PC_R3MG_KERNELS_PORTABLE), "kernels portable");
  EXPECT_SETTING(PCR3MGSetLevels(pc, 1), "grid complexity 1.000");
  PetscCall(PCR3MGSetLevels(pc, 5));
  PetscCall(PCR3MGGetCoarseKSP(pc, &coarse));
  PetscCall(KSPGetPC(coarse, &coarse_pc));
  EXPECT_SETTING(PCSetType(coarse_pc, PCREDUNDANT), "type: redundant");
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {AllRoutesGiveOneAnswer, OtherShellsAreUnaffected, ChangesAreFollowed, PrefixesKeepTwoApart, SettersOverrideThePreset};

  /* With MPI ours to end, PETSc can start a second time. */
  MPI_Init(&argc, &argv);
  const int failed = RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases)) || RunCases(argc, argv, cases, 2);
  if (failed) MPI_Abort(MPI_COMM_WORLD, 1);
  return MPI_Finalize();
}
