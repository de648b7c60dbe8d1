static const char help[] = "Solves a system that the testbed wrote, and prints figures about the solve.\n\
  -system DIR -dim D -cell_size N  the system, as in its description\n\
  -block_size N, -mat_type TYPE    its storage\n\
  -partition even|uneven|gaps      its rows on the ranks; gaps leaves every other rank empty\n\
  -cut x|y|z|graph                 move them into slabs across an axis, or partition their graph\n\
  -groups N                        solve it on N sub-communicators at once\n\
  -no_coordinates                  keep the points from r3mg\n\
  -null_space, -cells              attach the constant null space; pass the cells\n\
  -near_null                       attach the system's near-null vectors\n\
  -rigid_body_modes                give GAMG those of an elastic solid\n\
  -p_multigrid, -low_order         build the PC from the linear elements; from the refined matrix\n\
  -condition, -check, -export DIR  estimate the condition number; measure invariants; write each P\n\
  -further, -again N               solve once more; change the values and solve again, N times\n\n";

#include "driver_checks.h"
#include "driver_system.h"

/* The best of several products, in seconds. */
static PetscErrorCode TimeProduct(Mat A, Vec x, Vec y, double *best)
{
  PetscFunctionBeginUser;
  *best = PETSC_MAX_REAL;
  for (int k = 0; k < 5; k++) {
    PetscCall(PetscBarrier((PetscObject)A));
    const double start = MPI_Wtime();
    PetscCall(MatMult(A, x, y));
    *best = PetscMin(*best, MPI_Wtime() - start);
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode SolveAndReport(KSP ksp, Vec b, Vec x, double start, const char *const names[4])
{
  Mat       A;
  Vec       residual;
  PetscInt  iterations;
  PetscReal norm, initial;

  PetscFunctionBeginUser;
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSetUpOnBlocks(ksp));
  const double middle = MPI_Wtime();
  PetscCall(KSPSolve(ksp, b, x));
  const double end = MPI_Wtime();
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecDuplicate(b, &residual));
  PetscCall(MatResidual(A, b, x, residual));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  PetscCall(VecNorm(b, NORM_2, &initial));
  PetscCall(VecDestroy(&residual));
  PetscCall(Figure(names[0], middle - start));
  PetscCall(Figure(names[1], end - middle));
  PetscCall(Figure(names[2], (double)iterations));
  PetscCall(Figure(names[3], norm / initial));
  PetscFunctionReturn(0);
}

/* Like a time stepper: new values, the same pattern. They are those of the system's changed matrix
 * and its first in turn or, if it has none, multiples. */
static PetscErrorCode SolveAgain(const System *system, KSP ksp, Mat A, Vec b, Vec x, PetscInt times)
{
  const char *const names[] = {"setup_again", "solve_again", "iterations_again", "residual_again"};
  double            settled = 0;
  Mat               values[2] = {NULL, NULL};

  PetscFunctionBeginUser;
  if (times) PetscCall(LoadMatrix(system, "changed", &values[0]));
  if (values[0]) PetscCall(MatDuplicate(A, MAT_COPY_VALUES, &values[1]));
  for (PetscInt k = 0; k < times; k++) {
    PetscCall(values[0] ? MatCopy(values[k % 2], A, SAME_NONZERO_PATTERN) : MatScale(A, k % 2 ? 1.0 / 3 : 3.0));
    PetscCall(SolveAndReport(ksp, b, x, MPI_Wtime(), names));
    if (k == times / 10) settled = RestartPeak();
  }
  if (times) PetscCall(Figure("memory_growth", RestartPeak() - settled));
  PetscCall(MatDestroy(&values[0]));
  PetscCall(MatDestroy(&values[1]));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const char *const  names[] = {"setup", "solve", "iterations", "residual"};
  const char *const  further[] = {"setup_further", "solve_further", "iterations_further", "residual_further"};
  System             system;
  Mat                A, op, refined = NULL;
  Vec                b, x, coordinates;
  KSP                ksp;
  PC                 pc;
  PetscInt           numbers, levels = 0;
  PetscMPIInt        rank;
  PetscBool          ours, exporting;
  KSPConvergedReason reason;
  PetscScalar       *xyz;
  double             product;
  char               exports[PETSC_MAX_PATH_LEN];

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PCR3MGRegister());
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  PetscCallMPI(MPI_Comm_split(PETSC_COMM_WORLD, rank % (int)Integer("-groups", 1), rank, &system.comm));
  PetscCall(Distribute(&system));

  PetscCall(LoadMatrix(&system, "matrix", &A));
  PetscCall(LoadMatrix(&system, "operator", &op));
  if (Flag("-low_order")) PetscCall(LoadMatrix(&system, "refined", &refined));
  PetscCall(LoadByRows(&system, "rhs", 1, 1, &b));
  PetscCall(LoadByRows(&system, "coordinates", system.dim, system.rows_per_point, &coordinates));
  PetscCall(VecGetLocalSize(coordinates, &numbers));
  PetscCall(VecDuplicate(b, &x));
  if (Flag("-null_space")) {
    MatNullSpace constants;

    PetscCall(MatNullSpaceCreate(system.comm, PETSC_TRUE, 0, NULL, &constants));
    PetscCall(MatSetNullSpace(A, constants));
    PetscCall(MatNullSpaceRemove(constants, b));
    PetscCall(MatNullSpaceDestroy(&constants));
  }
  if (Flag("-near_null")) PetscCall(PassNearNull(&system, A));
  PetscCall(TimeProduct(A, b, x, &product));
  PetscCall(Figure("product", product));

  PetscCall(KSPCreate(system.comm, &ksp));
  PetscCall(KSPSetOperators(ksp, op ? op : A, refined ? refined : A));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, 0, 1e30, 2000));
  PetscCall(KSPSetComputeSingularValues(ksp, Flag("-condition")));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(Flag("-p_multigrid") ? UsePMultigrid(&system, pc) : PCSetType(pc, PCR3MG));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)pc, &ours, PCR3MG, PCSHELL, ""));
  PetscCall(PassComponentsAndCells(&system, pc));
  if (Flag("-rigid_body_modes")) PetscCall(PassRigidBodyModes(&system, pc, A, coordinates));

  /* The copy of the coordinates counts toward r3mg's time and memory. */
  const double before = RestartPeak();
  PetscCall(PetscBarrier((PetscObject)A));
  const double start = MPI_Wtime(), system_start = SystemTime();
  PetscCall(VecGetArray(coordinates, &xyz));
  if (ours && !Flag("-no_coordinates")) PetscCall(PCSetCoordinates(pc, system.dim, numbers / system.dim, xyz));
  PetscCall(VecRestoreArray(coordinates, &xyz));
  PetscCall(SolveAndReport(ksp, b, x, start, names));
  PetscCall(Figure("system_time", SystemTime() - system_start));
  PetscCall(Figure("memory", Memory("VmHWM") - before));
  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(Figure("reason", reason));
  if (Flag("-condition")) {
    PetscReal largest, smallest;

    PetscCall(KSPComputeExtremeSingularValues(ksp, &largest, &smallest));
    PetscCall(Figure("condition", largest / smallest));
  }
  if (Flag("-further")) PetscCall(SolveAndReport(ksp, b, x, MPI_Wtime(), further));
  PetscCall(SolveAgain(&system, ksp, A, b, x, Integer("-again", 0)));

  if (ours) PetscCall(PCR3MGGetLevels(pc, &levels));
  PetscCall(Figure("levels", (double)levels));
  if (Flag("-check")) PetscCall(CheckApplication(pc, b));
  if (Flag("-check")) PetscCall(CheckOperators(pc, A, levels));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-export", exports, sizeof exports, &exporting));
  if (exporting) PetscCall(Export(pc, levels, exports));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&op));
  PetscCall(MatDestroy(&refined));
  PetscCall(ISDestroy(&system.own));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&coordinates));
  PetscCallMPI(MPI_Comm_free(&system.comm));
  PetscCall(PetscFinalize());
  return 0;
}
