/* What PETSc promises of every preconditioner. */
#include "support.h"
#include <petscdmda.h>

static Grid        grid;
static KSP         ksp;
static PC          pc;
static PetscMPIInt ranks;

/* A solver to 1e-10, with the grid's points unless it is to find its own. */
static PetscErrorCode Start(PetscInt side, PetscInt components, PetscBool points, const char options[])
{
  static int number;
  char       prefix[32];

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &ranks));
  PetscCall(GridCreate(side, components, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(KSPSetTolerances(ksp, 1e-10, 0, 1e30, 200));
  PetscCall(PetscSNPrintf(prefix, sizeof prefix, "case%d_", number++));
  PetscCall(PetscOptionsPrefixPush(NULL, prefix));
  PetscCall(PetscOptionsInsertString(NULL, options));
  PetscCall(PetscOptionsPrefixPop(NULL));
  PetscCall(KSPSetOptionsPrefix(ksp, prefix));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(SplitByComponent(pc, &grid, components));
  if (points) PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  PetscFunctionReturn(0);
}

static PetscErrorCode Finish(void)
{
  PetscFunctionBeginUser;
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static int Calls(const char name[])
{
  PetscLogEvent      event;
  PetscEventPerfInfo info;

  PetscCallAbort(PETSC_COMM_WORLD, PetscLogEventGetId(name, &event));
  PetscCallAbort(PETSC_COMM_WORLD, PetscLogEventGetPerfInfo(0, event, &info));
  return info.count;
}

static PetscErrorCode ExpectResidualBelow(PetscReal most)
{
  Vec       residual;
  PetscReal norm, initial;

  PetscFunctionBeginUser;
  PetscCall(VecDuplicate(grid.b, &residual));
  PetscCall(MatResidual(grid.A, grid.b, grid.x, residual));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  PetscCall(VecNorm(grid.b, NORM_2, &initial));
  PetscCall(VecDestroy(&residual));
  PetscCheck(norm < most * initial, PETSC_COMM_SELF, PETSC_ERR_PLIB, "true residual %g", (double)(norm / initial));
  PetscFunctionReturn(0);
}

/* These methods never form the true residual, and rely on a linear preconditioner. */
static PetscErrorCode ConvergenceIsTrue(void)
{
  const char *const options[] = {
    "-ksp_type gmres",
    "-ksp_type bcgs",
    "-ksp_type gmres -pc_type composite -pc_composite_type multiplicative -pc_composite_pcs r3mg,jacobi",
    "-ksp_type gmres -pc_type ksp -ksp_pc_type r3mg -ksp_ksp_type richardson -ksp_ksp_max_it 1 -ksp_ksp_norm_type none",
    "-ksp_type gmres -pc_type fieldsplit -fieldsplit_0_pc_type r3mg -fieldsplit_1_pc_type r3mg -fieldsplit_0_ksp_type richardson -fieldsplit_0_ksp_max_it 1 -fieldsplit_0_ksp_norm_type none",
  };

  PetscFunctionBeginUser;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(options); k++) {
    PetscCall(Start(101, strstr(options[k], "fieldsplit") ? 2 : 1, PETSC_TRUE, options[k]));
    PetscCall(ExpectSolution(ksp, &grid, 14));
    PetscCall(ExpectResidualBelow(2e-10));
    PetscCall(Finish());
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode FrozenReadsNothing(void)
{
  Mat       P;
  Vec       before;
  PetscReal change, size;

  PetscFunctionBeginUser;
  PetscCall(Start(60, 1, PETSC_TRUE, "-ksp_type gmres"));
  PetscCall(MatDuplicate(grid.A, MAT_COPY_VALUES, &P));
  PetscCall(KSPSetOperators(ksp, grid.A, P));
  PetscCall(KSPSetUp(ksp));
  PetscCall(VecDuplicate(grid.b, &before));
  PetscCall(PCApply(pc, grid.b, before));
  PetscCall(KSPSetReusePreconditioner(ksp, PETSC_TRUE));
  PetscCall(MatZeroEntries(P));
  PetscCall(ExpectSolution(ksp, &grid, 15));
  PetscCall(PCApply(pc, grid.b, grid.x));
  PetscCall(VecAXPY(grid.x, -1, before));
  PetscCall(VecNorm(grid.x, NORM_2, &change));
  PetscCall(VecNorm(before, NORM_2, &size));
  EXPECT(change < 1e-12 * size);
  PetscCall(VecDestroy(&before));
  PetscCall(MatDestroy(&P));
  PetscCall(Finish());
  PetscFunctionReturn(0);
}

/* PETSc 3.18's parallel conversion to SELL fails its own debugging checks, so those rows are copied. */
static PetscErrorCode Convert(MatType type, Mat *converted)
{
  PetscFunctionBeginUser;
  if (strcmp(type, MATSELL)) {
    PetscCall(MatConvert(grid.A, type, MAT_INITIAL_MATRIX, converted));
    PetscFunctionReturn(0);
  }
  PetscCall(MatCreateSELL(PETSC_COMM_WORLD, grid.rows, grid.rows, grid.total, grid.total, 5, NULL, 5, NULL, converted));
  for (PetscInt row = grid.first; row < grid.first + grid.rows; row++) {
    PetscInt           count;
    const PetscInt    *columns;
    const PetscScalar *values;

    PetscCall(MatGetRow(grid.A, row, &count, &columns, &values));
    PetscCall(MatSetValues(*converted, 1, &row, count, columns, values, INSERT_VALUES));
    PetscCall(MatRestoreRow(grid.A, row, &count, &columns, &values));
  }
  PetscCall(MatAssemblyBegin(*converted, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*converted, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode OneSetupForEachMatrixType(void)
{
  const MatType types[] = {MATAIJ, MATBAIJ, MATSBAIJ, MATSELL, MATDENSE};
  int           expected = 0;

  PetscFunctionBeginUser;
  for (size_t k = 0; k < PETSC_STATIC_ARRAY_LENGTH(types); k++) {
    Mat converted;

    PetscCall(Start(24, 1, PETSC_TRUE, ""));
    PetscCall(MatSetOption(grid.A, MAT_SYMMETRIC, PETSC_TRUE));
    PetscCall(Convert(types[k], &converted));
    PetscCall(KSPSetOperators(ksp, converted, converted));
    const int before = k ? Calls("PCR3MGSurvey") : 0;
    PetscCall(ExpectSolution(ksp, &grid, 15));
    PetscCall(ExpectSolution(ksp, &grid, 15));
    if (k == 0) expected = Calls("PCR3MGSurvey");
    PetscCheck(expected > 0 && Calls("PCR3MGSurvey") - before == expected, PETSC_COMM_SELF, PETSC_ERR_PLIB, "%d surveys for a matrix of type %s", Calls("PCR3MGSurvey") - before, types[k]);
    PetscCall(MatDestroy(&converted));
    PetscCall(Finish());
  }
  PetscFunctionReturn(0);
}

/* PCFIELDSPLIT passes the same coordinates on at each setup. */
static PetscErrorCode EqualInputInvalidatesNothing(void)
{
  const char *const cases[][2] = {
    {"-pc_type fieldsplit -pc_fieldsplit_type additive -fieldsplit_0_pc_type r3mg -fieldsplit_1_pc_type jacobi -fieldsplit_0_pc_r3mg_reuse_interpolation", "PCR3MGTree"    },
    {"-pc_type fieldsplit -pc_fieldsplit_type additive -fieldsplit_0_pc_type r3mg -fieldsplit_1_pc_type jacobi -fieldsplit_0_ksp_reuse_preconditioner",    "PCR3MGGalerkin"},
  };

  PetscFunctionBeginUser;
  for (int k = 0; k < 2; k++) {
    PetscCall(Start(30, 2, PETSC_TRUE, cases[k][0]));
    PetscCall(ExpectSolution(ksp, &grid, 75));
    const int before = Calls(cases[k][1]);
    PetscCall(MatShift(grid.A, 1e-3));
    PetscCall(ExpectSolution(ksp, &grid, 75));
    EXPECT(Calls(cases[k][1]) == before);
    PetscCall(Finish());
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode MovedMeshIsFollowed(void)
{
  enum { SIDE = 60 };
  DM dm;

  PetscFunctionBeginUser;
  PetscCall(Start(SIDE, 1, PETSC_FALSE, ""));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, SIDE, SIDE, 1, ranks, 1, 1, NULL, NULL, &dm));
  PetscCall(DMSetUp(dm));
  PetscCall(PCSetDM(pc, dm));
  for (int moved = 0; moved < 2; moved++) {
    const PetscReal width = moved ? 1e6 : 1;

    PetscCall(DMDASetUniformCoordinates(dm, 0, width, 0, width, 0, 0));
    PetscCall(MatScale(grid.A, 2));
    PetscCall(ExpectSolution(ksp, &grid, 15));
    /* The table of levels has the size of the boxes. */
    PetscCall(ExpectInView(pc, moved ? "e5  " : "e-1  "));
  }
  PetscCall(DMDestroy(&dm));
  PetscCall(Finish());
  PetscFunctionReturn(0);
}

/* Small boxes are often flat, which invites a division by zero. */
static PetscErrorCode RunsUnderTraps(void)
{
  PetscFunctionBeginUser;
  for (PetscInt side = 30; side < 34; side++) {
    PetscCall(Start(side, 1, (PetscBool)(side < 33), "-pc_r3mg_agglomerate_size 4"));
    PetscCall(PetscFPTrapPush(PETSC_FP_TRAP_ON));
    PetscCall(ExpectSolution(ksp, &grid, 9));
    PetscCall(PetscFPTrapPop());
    PetscCall(Finish());
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode CoarseSolverIsAsInPCMG(void)
{
  KSPConvergedReason reason;
  KSP                coarse;
  Mat                coarsest;
  MatNullSpace       constants, passed;
  Vec                sums;

  PetscFunctionBeginUser;
  PetscCall(Start(101, 1, PETSC_TRUE, "-r3mg_coarse_ksp_type cg -r3mg_coarse_pc_type none -r3mg_coarse_ksp_divtol 1e-3"));
  PetscCall(KSPSolve(ksp, grid.b, grid.x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  EXPECT(reason == KSP_DIVERGED_PC_FAILED);
  PetscCall(Finish());

  PetscCall(Start(60, 1, PETSC_TRUE, "-r3mg_coarse_pc_type lu -r3mg_coarse_pc_factor_zeropivot 1e-30"));
  PetscCall(ExpectSolution(ksp, &grid, 15));
  PetscCall(ExpectInView(pc, "zero pivot 1e-30"));
  PetscCall(Finish());

  /* A pure Neumann problem. */
  PetscCall(Start(60, 1, PETSC_TRUE, "-r3mg_coarse_ksp_type cg -r3mg_coarse_pc_type jacobi -r3mg_coarse_ksp_rtol 1e-8"));
  PetscCall(VecDuplicate(grid.b, &sums));
  PetscCall(MatGetRowSum(grid.A, sums));
  PetscCall(VecScale(sums, -1));
  PetscCall(MatDiagonalSet(grid.A, sums, ADD_VALUES));
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_TRUE, 0, NULL, &constants));
  PetscCall(MatSetNullSpace(grid.A, constants));
  PetscCall(MatNullSpaceRemove(constants, sums));
  PetscCall(VecCopy(sums, grid.b));
  PetscCall(ExpectSolution(ksp, &grid, 15));
  PetscCall(PCR3MGGetCoarseKSP(pc, &coarse));
  PetscCall(KSPGetOperators(coarse, &coarsest, NULL));
  PetscCall(MatGetNullSpace(coarsest, &passed));
  EXPECT(passed);
  PetscCall(MatNullSpaceDestroy(&constants));
  PetscCall(VecDestroy(&sums));
  PetscCall(Finish());
  PetscFunctionReturn(0);
}

static PetscErrorCode GivenComponentsWin(void)
{
  PetscInt *zeros;

  PetscFunctionBeginUser;
  PetscCall(Start(30, 2, PETSC_TRUE, ""));
  PetscCall(ExpectSolution(ksp, &grid, 15));
  PetscCall(ExpectInView(pc, "components: 2"));
  PetscCall(PetscCalloc1(grid.rows, &zeros));
  PetscCall(PCR3MGSetComponents(pc, grid.rows, zeros));
  PetscCall(PetscFree(zeros));
  PetscCall(ExpectSolution(ksp, &grid, 11));
  PetscCall(ExpectInView(pc, "components: 1"));
  PetscCall(Finish());
  PetscFunctionReturn(0);
}

/* Later releases of PETSc have no PCSetPreSolve(). */
#if PETSC_VERSION_LT(3, 24, 0)
static int presolves;

static PetscErrorCode CountPreSolve(PC its_pc, KSP its_ksp)
{
  presolves += its_pc == pc && its_ksp == ksp;
  return 0;
}

static PetscErrorCode PreSolveRuns(void)
{
  PetscFunctionBeginUser;
  PetscCall(Start(30, 1, PETSC_TRUE, ""));
  PetscCall(PCSetPreSolve(pc, CountPreSolve));
  PetscCall(ExpectSolution(ksp, &grid, 15));
  EXPECT(presolves == 1);
  PetscCall(Finish());
  PetscFunctionReturn(0);
}
#endif

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {
    PetscLogDefaultBegin, OneSetupForEachMatrixType, ConvergenceIsTrue, FrozenReadsNothing, EqualInputInvalidatesNothing, MovedMeshIsFollowed, RunsUnderTraps, CoarseSolverIsAsInPCMG, GivenComponentsWin,
#if PETSC_VERSION_LT(3, 24, 0)
    PreSolveRuns,
#endif
  };

  return RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases));
}
