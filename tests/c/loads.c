/* Many loads at once, Dirichlet rows under a nested CG, and a PC whose setup is frozen. */
#include "support.h"

/* Each column of a batch is what it would be alone. */
static PetscErrorCode BlockOfLoads(void)
{
  const char *options[] = {"-pc_type r3mg -pc_r3mg_direct never", "-pc_type shell -pc_shell_type r3mg", "-pc_type r3mg -pc_r3mg_direct always", "-pc_type r3mg -pc_r3mg_levels 2"};
  const char *names[]   = {"-pc_type", "-pc_shell_type", "-pc_r3mg_direct", "-pc_r3mg_levels"};

  PetscFunctionBeginUser;
  for (int form = 0; form < 4; form++) {
    Grid      grid;
    KSP       ksp;
    PC        pc;
    Mat       B, X, R;
    PetscReal error, norm;

    PetscCall(GridCreate(100, 1, &grid));
    PetscCall(SolverCreate(grid.A, &ksp, &pc));
    PetscCall(PetscOptionsInsertString(NULL, options[form]));
    PetscCall(KSPSetFromOptions(ksp));
    for (int k = 0; k < 4; k++) PetscCall(PetscOptionsClearValue(NULL, names[k]));
    PetscCall(MatCreateDense(PETSC_COMM_WORLD, grid.rows, PETSC_DECIDE, grid.total, 13, NULL, &B));
    PetscCall(MatSetRandom(B, NULL));
    PetscCall(MatDuplicate(B, MAT_COPY_VALUES, &X));
    PetscCall(KSPSetUp(ksp));
    PetscCall(PCMatApply(pc, B, X));
    for (PetscInt column = 0; column < 13; column++) {
      Vec together;

      PetscCall(MatGetColumnVector(B, grid.b, column));
      PetscCall(PCApply(pc, grid.b, grid.x));
      PetscCall(VecNorm(grid.x, NORM_2, &norm));
      PetscCall(MatDenseGetColumnVecRead(X, column, &together));
      PetscCall(VecAXPY(grid.x, -1, together));
      PetscCall(MatDenseRestoreColumnVecRead(X, column, &together));
      PetscCall(VecNorm(grid.x, NORM_2, &error));
      EXPECT(error < 1e-4 * norm);
    }
    PetscCall(KSPMatSolve(ksp, B, X));
    PetscCall(MatMatMult(grid.A, X, MAT_INITIAL_MATRIX, PETSC_DEFAULT, &R));
    PetscCall(MatAXPY(R, -1, B, SAME_NONZERO_PATTERN));
    PetscCall(MatNorm(R, NORM_FROBENIUS, &error));
    PetscCall(MatNorm(B, NORM_FROBENIUS, &norm));
    EXPECT(error < 3e-8 * norm);
    PetscCall(MatDestroy(&B));
    PetscCall(MatDestroy(&X));
    PetscCall(MatDestroy(&R));
    PetscCall(KSPDestroy(&ksp));
    PetscCall(GridDestroy(&grid));
  }
  PetscFunctionReturn(0);
}

/* From a zero and a given guess it converges. Nested, it converges truly or says that it has not. */
static PetscErrorCode RowsAloneZeroed(void)
{
  PetscFunctionBeginUser;
  for (int form = 0; form < 3 * 5; form++) {
    const PetscReal    conductivities[] = {1e-9, 1, 10, 100, 1e4};
    Grid               grid;
    KSP                ksp;
    PC                 pc, inner;
    PetscInt           fixed[60];
    KSPConvergedReason reason;

    PetscCall(GridCreate(60, 1, &grid));
    for (PetscInt k = 0; k < 60; k++) fixed[k] = k;
    PetscCall(MatScale(grid.A, conductivities[form / 3]));
    PetscCall(MatZeroRows(grid.A, grid.first == 0 ? 60 : 0, fixed, 1, NULL, NULL));
    PetscCall(SolverCreate(grid.A, &ksp, &pc));
    PetscCall(KSPSetInitialGuessNonzero(ksp, form % 3 == 1 ? PETSC_TRUE : PETSC_FALSE));
    PetscCall(VecSet(grid.x, 0.5));
    if (form % 3 == 2) {
      PetscCall(PCSetType(pc, PCCOMPOSITE));
      PetscCall(PCCompositeAddPCType(pc, PCR3MG));
      PetscCall(PCCompositeGetPC(pc, 0, &inner));
      PetscCall(PCR3MGSetDirect(inner, PC_R3MG_POLICY_NEVER));
      PetscCall(KSPSetNormType(ksp, KSP_NORM_NATURAL));
      PetscCall(KSPSolve(ksp, grid.b, grid.x));
      PetscCall(KSPGetConvergedReason(ksp, &reason));
      if (reason > 0) {
        PetscReal residual;
        Vec       r;

        PetscCall(VecDuplicate(grid.b, &r));
        PetscCall(MatResidual(grid.A, grid.b, grid.x, r));
        PetscCall(VecNorm(r, NORM_2, &residual));
        PetscCall(VecDestroy(&r));
        EXPECT(residual < 1e-3 * 60);
      }
    } else {
      PetscCall(PCR3MGSetDirect(pc, PC_R3MG_POLICY_NEVER));
      PetscCall(ExpectSolution(ksp, &grid, 12));
    }
    PetscCall(KSPDestroy(&ksp));
    PetscCall(GridDestroy(&grid));
  }
  PetscFunctionReturn(0);
}

/* deal.II freezes the PC, and its users call setters after that. */
static PetscErrorCode SetterOnAFrozenPC(void)
{
  Grid grid;
  KSP  ksp;
  PC   pc;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(60, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(ExpectSolution(ksp, &grid, 10));
  PetscCall(KSPSetReusePreconditioner(ksp, PETSC_TRUE));
  PetscCall(PCR3MGSetSmootherSteps(pc, 3));
  PetscCall(ExpectSolution(ksp, &grid, 10));
  PetscCall(ExpectInView(pc, "smoother_steps 3"));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

/* From 9.5 on, deal.II's solver gives the PC its own prefix. These are its steps, and the adapter's. */
static PetscErrorCode PinnedPrefix(void)
{
  Grid           grid;
  KSP            ksp;
  PC             pc;
  PetscContainer holder;
  const char    *prefix;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(60, 1, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PetscOptionsInsertString(NULL, "-ours_pc_r3mg_smoother_steps 3 -theirs_pc_r3mg_smoother_steps 1"));
  PetscCall(PCSetOptionsPrefix(pc, "ours_"));
  PetscCall(PCSetFromOptions(pc));
  PetscCall(PetscContainerCreate(PETSC_COMM_SELF, &holder));
  PetscCall(PetscObjectSetOptionsPrefix((PetscObject)holder, "ours_"));
  PetscCall(PetscObjectCompose((PetscObject)pc, "r3mg_options_prefix", (PetscObject)holder));
  PetscCall(PetscContainerDestroy(&holder));
  PetscCall(PCSetUp(pc));

  PetscCall(KSPSetReusePreconditioner(ksp, PETSC_TRUE));
  PetscCall(KSPSetOptionsPrefix(ksp, "theirs_"));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(ExpectSolution(ksp, &grid, 10));
  PetscCall(ExpectInView(pc, "smoother_steps 3"));
  PetscCall(PCGetOptionsPrefix(pc, &prefix));
  EXPECT(!strcmp(prefix, "ours_"));
  PetscCall(PetscOptionsClearValue(NULL, "-ours_pc_r3mg_smoother_steps"));
  PetscCall(PetscOptionsClearValue(NULL, "-theirs_pc_r3mg_smoother_steps"));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {BlockOfLoads, RowsAloneZeroed, SetterOnAFrozenPC, PinnedPrefix};

  if (!PCR3MGRegister()) return fprintf(stderr, "registering before PetscInitialize must be an error\n"), 1;
  return RunCases(argc, argv, cases, sizeof cases / sizeof *cases);
}
