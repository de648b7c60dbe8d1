/* Each place where coordinates are found, and those that must be passed over. */
#include "support.h"
#include <petscdmda.h>

enum { SIDE = 48, MOST = 14 };

static Grid grid;
static KSP  ksp;
static PC   pc;

static PetscErrorCode Start(PetscInt components)
{
  PetscFunctionBeginUser;
  PetscCall(GridCreate(SIDE, components, &grid));
  PetscCall(SolverCreate(grid.A, &ksp, &pc));
  /* A factor, which is the cheaper on so small a grid, would need no points. */
  PetscCall(PCR3MGSetDirect(pc, PC_R3MG_POLICY_NEVER));
  PetscFunctionReturn(0);
}

static PetscErrorCode ExpectSource(const char words[])
{
  PetscFunctionBeginUser;
  PetscCall(ExpectSolution(ksp, &grid, MOST));
  PetscCall(ExpectInView(pc, words));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(GridDestroy(&grid));
  PetscFunctionReturn(0);
}

/* Gives the matrix a DMDA that is cut as its rows are, if the `side` is its own. */
static PetscErrorCode GiveGrid(PetscInt side, PetscInt components, PetscBool scrambled)
{
  DM  dm;
  Vec points;

  PetscFunctionBeginUser;
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, side, side, 1, PETSC_DECIDE, components, 1, NULL, NULL, &dm));
  PetscCall(DMSetUp(dm));
  PetscCall(DMDASetUniformCoordinates(dm, 0, 1, 0, 1, 0, 0));
  PetscCall(DMGetCoordinates(dm, &points));
  if (scrambled) PetscCall(VecSetRandom(points, NULL));
  PetscCall(MatSetDM(grid.A, dm));
  PetscCall(DMDestroy(&dm));
  PetscFunctionReturn(0);
}

static PetscErrorCode FromTheMatrixDM(void)
{
  PetscFunctionBeginUser;
  PetscCall(Start(1));
  PetscCall(GiveGrid(SIDE, 1, PETSC_FALSE));
  PetscCall(ExpectSource("coordinates from: DMDA"));
  PetscCall(Start(1));
  PetscCall(GiveGrid(SIDE + 5, 1, PETSC_FALSE));
  PetscCall(ExpectSource("made up, in 2 dimensions"));
  PetscCall(Start(1));
  PetscCall(GiveGrid(SIDE, 1, PETSC_TRUE));
  PetscCall(ExpectSource("DMDA were passed over"));
  PetscFunctionReturn(0);
}

/* Splits that are mere lists of rows are handed no DM. */
static PetscErrorCode FromTheOuterPC(void)
{
  PetscFunctionBeginUser;
  PetscCall(PetscOptionsInsertString(NULL, "-split_pc_type fieldsplit -split_pc_fieldsplit_type additive -split_fieldsplit_0_pc_type r3mg -split_fieldsplit_1_pc_type r3mg"));
  for (int attached = 0; attached < 2; attached++) {
    Vec points;

    PetscCall(Start(2));
    PetscCall(VecCreateSeqWithArray(PETSC_COMM_SELF, 2, 2 * grid.rows, grid.xy, &points));
    PetscCall(attached ? PetscObjectCompose((PetscObject)grid.A, "r3mg_coordinates", (PetscObject)points) : GiveGrid(SIDE, 2, PETSC_FALSE));
    PetscCall(VecDestroy(&points));
    PetscCall(KSPSetOptionsPrefix(ksp, "split_"));
    PetscCall(KSPSetFromOptions(ksp));
    PetscCall(SplitByComponent(pc, &grid, 2));
    PetscCall(ExpectSource(attached ? "coordinates from: attached points" : "coordinates from: DMDA"));
  }
  PetscFunctionReturn(0);
}

/* The rotation comes first, and all modes vanish on a fixed edge. */
static PetscErrorCode FromRigidBodyModesInAnyForm(void)
{
  Vec         *modes;
  MatNullSpace space;
  PetscInt     fixed[2 * SIDE];

  PetscFunctionBeginUser;
  PetscCall(Start(2));
  for (PetscInt k = 0; k < 2 * SIDE; k++) fixed[k] = k;
  PetscCall(MatZeroRowsColumns(grid.A, grid.first ? 0 : 2 * SIDE, fixed, 1, NULL, NULL));
  PetscCall(VecDuplicateVecs(grid.b, 3, &modes));
  for (int mode = 0; mode < 3; mode++) {
    PetscScalar *values, overlap;

    PetscCall(VecGetArray(modes[mode], &values));
    for (PetscInt k = 0; k < grid.rows; k++) {
      const PetscReal rotation = k % 2 ? grid.xy[2 * k] : -grid.xy[2 * k + 1];

      values[k] = grid.xy[2 * k + 1] == 0 ? 0 : mode == 0 ? rotation : k % 2 == mode % 2;
    }
    PetscCall(VecRestoreArray(modes[mode], &values));
    for (int earlier = 0; earlier < mode; earlier++) {
      PetscCall(VecDot(modes[mode], modes[earlier], &overlap));
      PetscCall(VecAXPY(modes[mode], -overlap, modes[earlier]));
    }
    PetscCall(VecNormalize(modes[mode], NULL));
  }
  PetscCall(MatNullSpaceCreate(PETSC_COMM_WORLD, PETSC_FALSE, 3, modes, &space));
  PetscCall(MatSetNearNullSpace(grid.A, space));
  PetscCall(MatNullSpaceDestroy(&space));
  PetscCall(VecDestroyVecs(3, &modes));
  PetscCall(ExpectSource("coordinates from: near-null space"));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*const cases[])(void) = {FromTheMatrixDM, FromTheOuterPC, FromRigidBodyModesInAnyForm};

  return RunCases(argc, argv, cases, PETSC_STATIC_ARRAY_LENGTH(cases));
}
