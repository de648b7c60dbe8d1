/* r3mg inside other solvers, and coordinates that nobody passes. */
#include "support.h"
#include <petscdmda.h>
#include <petscts.h>

/* The coordinates come from the outer PC. */
static PetscErrorCode UnderFieldSplit(void)
{
  Grid grid;
  KSP  ksp;
  PC   pc;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(48, 2, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(PetscOptionsInsertString(NULL, "-split_pc_type fieldsplit -split_pc_fieldsplit_type additive -split_fieldsplit_0_pc_type r3mg -split_fieldsplit_1_pc_type r3mg"));
  PetscCall(KSPSetOptionsPrefix(ksp, "split_"));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(SplitByComponent(pc, &grid, 2));
  PetscCall(PCSetCoordinates(pc, 2, grid.rows, grid.xy));
  PetscCall(ExpectSolution(ksp, &grid, 14));
  PetscCall(ExpectInView(pc, "coordinates from: PCSetCoordinates"));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

static PetscErrorCode FromRigidBodyModes(void)
{
  Grid         grid;
  KSP          ksp;
  PC           pc;
  Vec          points;
  MatNullSpace modes;

  PetscFunctionBeginUser;
  PetscCall(GridCreate(48, 2, &grid));
  for (PetscInt k = 0; k < grid.rows; k++) grid.xy[k] = grid.xy[2 * k + (k % 2 ? -1 : 0)];
  PetscCall(VecCreateMPIWithArray(PETSC_COMM_WORLD, 2, grid.rows, grid.total, grid.xy, &points));
  PetscCall(MatNullSpaceCreateRigidBody(points, &modes));
  PetscCall(MatSetNearNullSpace(grid.A, modes));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  PetscCall(ExpectSolution(ksp, &grid, 14));
  PetscCall(ExpectInView(pc, "coordinates from: near-null space"));
  PetscCall(MatNullSpaceDestroy(&modes));
  PetscCall(VecDestroy(&points));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

/* u_t - div grad u + u^3 = 1, for two fields. */
static PetscErrorCode Heat(DMDALocalInfo *info, PetscReal time, void *state, void *rate, void *residual, void *context)
{
  PetscScalar(**u)[2] = state, (**u_t)[2] = rate, (**f)[2] = residual;

  (void)time, (void)context;
  for (PetscInt j = info->ys; j < info->ys + info->ym; j++)
    for (PetscInt i = info->xs; i < info->xs + info->xm; i++)
      for (int c = 0; c < 2; c++) {
        const PetscScalar own = u[j][i][c], around = (i > 0 ? u[j][i - 1][c] : 0) + (j > 0 ? u[j - 1][i][c] : 0) + (i + 1 < info->mx ? u[j][i + 1][c] : 0) + (j + 1 < info->my ? u[j + 1][i][c] : 0);

        f[j][i][c] = u_t[j][i][c] + 1e3 * (4 * own - around) + own * own * own - 1;
      }
  return 0;
}

static PetscErrorCode StepInTime(const char options[], const char view[])
{
  DM       dm;
  TS       ts;
  KSP      ksp;
  PC       pc;
  Vec      u;
  PetscInt steps, newton, linear;

  PetscFunctionBeginUser;
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, 40, 33, PETSC_DECIDE, PETSC_DECIDE, 2, 1, NULL, NULL, &dm));
  PetscCall(DMSetUp(dm));
  PetscCall(DMDATSSetIFunctionLocal(dm, INSERT_VALUES, Heat, NULL));
  PetscCall(DMCreateGlobalVector(dm, &u));
  PetscCall(TSCreate(PETSC_COMM_WORLD, &ts));
  PetscCall(TSSetDM(ts, dm));
  PetscCall(PetscOptionsInsertString(NULL, "-ts_type beuler -ts_max_steps 3 -ksp_type cg -ksp_rtol 1e-8"));
  PetscCall(PetscOptionsInsertString(NULL, options));
  PetscCall(TSSetExactFinalTime(ts, TS_EXACTFINALTIME_STEPOVER));
  PetscCall(TSSetFromOptions(ts));
  PetscCall(TSSolve(ts, u));
  PetscCall(TSGetStepNumber(ts, &steps));
  PetscCall(TSGetSNESIterations(ts, &newton));
  PetscCall(TSGetKSPIterations(ts, &linear));
  EXPECT(steps == 3 && newton >= 3 && linear <= 14 * newton);
  SNES snes;
  PetscCall(TSGetSNES(ts, &snes));
  PetscCall(SNESGetKSP(snes, &ksp));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(ExpectInView(pc, "coordinates from: DMDA"));
  PetscCall(ExpectInView(pc, view));
  PetscCall(TSDestroy(&ts));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&dm));
  PetscFunctionReturn(0);
}

static PetscErrorCode UnderTimeStepper(void)
{
  PetscFunctionBeginUser;
  PetscCall(StepInTime("-pc_type r3mg -pc_r3mg_reuse_interpolation", "components: 2"));
  PetscCall(StepInTime("-pc_type fieldsplit -pc_fieldsplit_type additive -fieldsplit_0_pc_type r3mg -fieldsplit_1_pc_type r3mg", "components: 1"));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {UnderFieldSplit, FromRigidBodyModes, UnderTimeStepper};

  return RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases));
}
