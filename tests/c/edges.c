/* Edge elements on a square grid, by each way of giving their matrices; and an indefinite matrix. */
#include "support.h"

enum {
  SIDE  = 48,
  NODES = SIDE * SIDE,
  EDGES = 2 * SIDE * (SIDE - 1),
  MOST  = 16
};

static Grid grid;
static Mat  gradient, by_axis[2];
static Vec  constants[2];
static int  local_nodes;

/* Each row of vertices has its edges along x, and then those along y that leave it. */
static PetscInt Edge(PetscInt i, PetscInt j, PetscInt axis)
{
  return j * (2 * SIDE - 1) + axis * (SIDE - 1) + i;
}

static PetscErrorCode Assemble(Mat A)
{
  PetscFunctionBeginUser;
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

static PetscErrorCode Start(void)
{
  Mat *const transfers[] = {&gradient, &by_axis[0], &by_axis[1]};
  PetscInt   first, end;

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, EDGES, EDGES, 7, NULL, 7, NULL, &grid.A));
  for (int k = 0; k < 3; k++) PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, EDGES, NODES, 2, NULL, 2, NULL, transfers[k]));
  PetscCall(MatCreateVecs(grid.A, &grid.x, &grid.b));
  for (int k = 0; k < 2; k++) PetscCall(VecDuplicate(grid.b, &constants[k]));
  PetscCall(MatGetOwnershipRangeColumn(gradient, &first, &end));
  local_nodes = (int)(end - first);
  PetscCall(PetscMalloc1(2 * local_nodes, &grid.xy));
  for (PetscInt node = first; node < end; node++) {
    const PetscInt    i = node % SIDE, j = node / SIDE, around[] = {Edge(i, j, 0), Edge(i + 1, j, 1), Edge(i, j + 1, 0), Edge(i, j, 1)};
    const PetscScalar curl[] = {1, 1, -1, -1}, difference[] = {-1, 1}, mean[] = {0.5, 0.5};

    grid.xy[2 * (node - first)] = (PetscReal)i, grid.xy[2 * (node - first) + 1] = (PetscReal)j;
    for (PetscInt axis = 0; axis < 2; axis++) {
      const PetscInt edge = Edge(i, j, axis), ends[] = {node, node + (axis ? SIDE : 1)};

      if ((axis ? j : i) + 1 == SIDE) continue;
      PetscCall(MatSetValues(gradient, 1, &edge, 2, ends, difference, ADD_VALUES));
      PetscCall(MatSetValues(by_axis[axis], 1, &edge, 2, ends, mean, ADD_VALUES));
      PetscCall(MatSetValue(grid.A, edge, edge, 1e-3, ADD_VALUES));
      PetscCall(VecSetValue(constants[axis], edge, 1, INSERT_VALUES));
      PetscCall(VecSetValue(grid.b, edge, PetscSinReal((PetscReal)(edge * edge)), INSERT_VALUES));
    }
    for (int k = 0; k < 16 && i + 1 < SIDE && j + 1 < SIDE; k++) PetscCall(MatSetValue(grid.A, around[k / 4], around[k % 4], curl[k / 4] * curl[k % 4], ADD_VALUES));
  }
  PetscCall(Assemble(grid.A));
  for (int k = 0; k < 3; k++) {
    PetscCall(Assemble(*transfers[k]));
    PetscCall(VecAssemblyBegin(k < 2 ? constants[k] : grid.b));
    PetscCall(VecAssemblyEnd(k < 2 ? constants[k] : grid.b));
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode OwnSetters(void)
{
  KSP ksp;
  PC  pc;

  PetscFunctionBeginUser;
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PCR3MGSetDiscreteGradient(pc, gradient));
  EXPECT_ERROR(KSPSolve(ksp, grid.b, grid.x), "give the vertices' points");
  PetscCall(PCSetCoordinates(pc, 2, local_nodes, grid.xy));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(ExpectInView(pc, "for the gradients"));
  PetscCall(PCR3MGSetInterpolation(pc, 1, by_axis));
  EXPECT_ERROR(KSPSolve(ksp, grid.b, grid.x), "do not fit the gradient");
  PetscCall(PCR3MGSetInterpolation(pc, 2, by_axis));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(MatShift(grid.A, 1e-3));
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(KSPDestroy(&ksp));
  PetscFunctionReturn(0);
}

static PetscErrorCode CallsForAms(void)
{
  PetscFunctionBeginUser;
#if defined(PETSC_HAVE_HYPRE)
  for (int way = 0; way < 2; way++) {
    KSP ksp;
    PC  pc;

    PetscCall(SolverCreate(grid.A, &ksp, &pc));
    PetscCall(PCHYPRESetDiscreteGradient(pc, gradient));
    PetscCall(way ? PCHYPRESetInterpolations(pc, 2, NULL, NULL, NULL, by_axis) : PCHYPRESetEdgeConstantVectors(pc, constants[0], constants[1], NULL));
    PetscCall(ExpectSolution(ksp, &grid, MOST + 4));
    PetscCall(KSPDestroy(&ksp));
  }
#else
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "SKIPPED the calls for AMS: this PETSc has no hypre\n"));
#endif
  PetscFunctionReturn(0);
}

/* One PC serves MINRES and GMRES, and fails under CG in between. */
static PetscErrorCode Indefinite(void)
{
  Grid               wave;
  KSP                ksp;
  PC                 pc;
  KSPConvergedReason reason;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(60, 1, &wave));
  PetscCall(MatShift(wave.A, -0.03));
  PetscCall(SolverCreate(wave.A, &ksp, &pc));
  PetscCall(KSPSetType(ksp, KSPMINRES));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_PRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-10, 0, 1e30, 1000));
  PetscCall(ExpectSolution(ksp, &wave, 130));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSolve(ksp, wave.b, wave.x));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  EXPECT(reason == KSP_DIVERGED_PC_FAILED);
  PetscCall(ExpectInView(pc, "use MINRES or GMRES"));
  PetscCall(KSPSetType(ksp, KSPGMRES));
  PetscCall(KSPGMRESSetRestart(ksp, 130));
  PetscCall(ExpectSolution(ksp, &wave, 130));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&wave));
  PetscFunctionReturn(0);
}

static PetscErrorCode Finish(void)
{
  PetscFunctionBeginUser;
  PetscCall(MatDestroy(&gradient));
  for (int k = 0; k < 2; k++) PetscCall(MatDestroy(&by_axis[k]));
  for (int k = 0; k < 2; k++) PetscCall(VecDestroy(&constants[k]));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {Start, OwnSetters, CallsForAms, Indefinite, Finish};

  return RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases));
}
