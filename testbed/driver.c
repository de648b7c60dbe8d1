static const char help[] = "Solves a system that the testbed wrote, and prints figures about the solve.\n\
  -system DIR -dim D -cell_size N  the system, as in its description\n\
  -block_size N, -mat_type TYPE    its storage\n\
  -partition even|uneven|gaps      its rows on the ranks; gaps leaves every other rank empty\n\
  -groups N                        solve it on N sub-communicators at once\n\
  -null_space, -cells              attach the constant null space; pass the cells\n\
  -condition, -check, -export DIR  estimate the condition number; measure invariants; write each P\n\
  -again N                         change the values and solve again, N times\n\n";

#include <malloc.h>
#include <r3mg.h>
#include <sys/resource.h>

typedef struct {
  MPI_Comm comm;
  char     directory[PETSC_MAX_PATH_LEN];
  PetscInt rows, local_rows, block_size;
} System;

static PetscBool Flag(const char name[])
{
  PetscBool set = PETSC_FALSE;

  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsGetBool(NULL, NULL, name, &set, NULL));
  return set;
}

static PetscInt Integer(const char name[], PetscInt value)
{
  PetscCallAbort(PETSC_COMM_SELF, PetscOptionsGetInt(NULL, NULL, name, &value, NULL));
  return value;
}

/* Prints the largest value over all ranks. */
static PetscErrorCode Figure(const char name[], double value)
{
  char text[32];

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &value, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  snprintf(text, sizeof text, "%.12g", value);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "figure %s %s\n", name, text));
  PetscFunctionReturn(0);
}

/* Bytes under a heading of Linux's status file. */
static double Memory(const char heading[])
{
  FILE  *file = fopen("/proc/self/status", "r");
  char   line[256];
  double kilobytes = 0;

  while (file && fgets(line, sizeof line, file))
    if (!strncmp(line, heading, strlen(heading))) kilobytes = atof(line + strlen(heading) + 1);
  if (file) fclose(file);
  return 1024 * kilobytes;
}

/* The seconds that this process has spent in the operating system, mostly on mapping pages. */
static double SystemTime(void)
{
  struct rusage usage;
  return getrusage(RUSAGE_SELF, &usage) ? NAN : (double)usage.ru_stime.tv_sec + 1e-6 * (double)usage.ru_stime.tv_usec;
}

/* Returns the memory in use, and starts the peak from there. */
static double RestartPeak(void)
{
  FILE *file = fopen("/proc/self/clear_refs", "w");

  malloc_trim(0);
  if (file) fputs("5", file), fclose(file);
  return Memory("VmRSS");
}

/* Opens one of the system's files, or gives NULL if it has none of that name. */
static PetscErrorCode Open(const System *system, MPI_Comm comm, const char name[], PetscViewer *viewer)
{
  char      path[PETSC_MAX_PATH_LEN];
  PetscBool exists;

  PetscFunctionBeginUser;
  *viewer = NULL;
  PetscCall(PetscSNPrintf(path, sizeof path, "%s/%s.bin", system->directory, name));
  PetscCall(PetscTestFile(path, 'r', &exists));
  if (exists) PetscCall(PetscViewerBinaryOpen(comm, path, FILE_MODE_READ, viewer));
  PetscFunctionReturn(0);
}

static PetscErrorCode LoadVector(const System *system, const char name[], PetscInt local_size, PetscInt block_size, Vec *vector)
{
  PetscViewer viewer;

  PetscFunctionBeginUser;
  *vector = NULL;
  PetscCall(Open(system, system->comm, name, &viewer));
  if (!viewer) PetscFunctionReturn(0);
  PetscCall(VecCreate(system->comm, vector));
  if (local_size != PETSC_DECIDE) PetscCall(VecSetSizes(*vector, local_size, PETSC_DECIDE));
  PetscCall(VecSetBlockSize(*vector, block_size));
  PetscCall(VecLoad(*vector, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  PetscFunctionReturn(0);
}

static PetscErrorCode VectorSize(const System *system, const char name[], PetscInt *size)
{
  PetscViewer viewer;
  PetscInt    header[2];

  PetscFunctionBeginUser;
  PetscCall(Open(system, PETSC_COMM_SELF, name, &viewer));
  PetscCall(PetscViewerBinaryRead(viewer, header, 2, NULL, PETSC_INT));
  PetscCall(PetscViewerDestroy(&viewer));
  *size = header[1];
  PetscFunctionReturn(0);
}

static PetscErrorCode LoadMatrix(const System *system, const char name[], Mat *matrix)
{
  PetscViewer viewer;
  char        type[32] = MATAIJ;

  PetscFunctionBeginUser;
  *matrix = NULL;
  PetscCall(Open(system, system->comm, name, &viewer));
  if (!viewer) PetscFunctionReturn(0);
  PetscCall(PetscOptionsGetString(NULL, NULL, "-mat_type", type, sizeof type, NULL));
  PetscCall(MatCreate(system->comm, matrix));
  PetscCall(MatSetSizes(*matrix, system->local_rows, system->local_rows, system->rows, system->rows));
  PetscCall(MatSetBlockSize(*matrix, system->block_size));
  PetscCall(MatSetType(*matrix, type));
  PetscCall(MatLoad(*matrix, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  PetscFunctionReturn(0);
}

/* This rank's share of `count` things. */
static PetscErrorCode Share(MPI_Comm comm, PetscInt count, PetscInt *share)
{
  const char *const partitions[] = {"even", "uneven", "gaps"};
  PetscInt          partition = 0, ends[2];
  PetscMPIInt       rank, size;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_rank(comm, &rank));
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCall(PetscOptionsGetEList(NULL, NULL, "-partition", partitions, 3, &partition, NULL));
  for (int side = 0; side < 2; side++) {
    const double before = partition == 2 ? (double)((rank + side) / 2) / (size / 2) : (double)(rank + side) / size;

    ends[side] = (PetscInt)(count * (partition == 1 ? before * before * before * before : before));
  }
  *share = ends[1] - ends[0];
  PetscFunctionReturn(0);
}

static PetscErrorCode Integers(Vec vector, PetscInt *count, PetscInt **integers)
{
  const PetscScalar *values;

  PetscFunctionBeginUser;
  PetscCall(VecGetLocalSize(vector, count));
  PetscCall(PetscMalloc1(*count, integers));
  PetscCall(VecGetArrayRead(vector, &values));
  for (PetscInt k = 0; k < *count; k++) (*integers)[k] = (PetscInt)values[k];
  PetscCall(VecRestoreArrayRead(vector, &values));
  PetscFunctionReturn(0);
}

static PetscErrorCode PassComponentsAndCells(const System *system, PC pc)
{
  const PetscInt cell_size = Integer("-cell_size", 0);
  Vec            vector;
  PetscInt       count, *integers, *offsets;

  PetscFunctionBeginUser;
  PetscCall(LoadVector(system, "components", system->local_rows, 1, &vector));
  if (vector) {
    PetscCall(Integers(vector, &count, &integers));
    PetscCall(PCR3MGSetComponents(pc, count, integers));
    PetscCall(PetscFree(integers));
    PetscCall(VecDestroy(&vector));
  }
  if (!Flag("-cells")) PetscFunctionReturn(0);
  PetscCall(LoadVector(system, "cells", PETSC_DECIDE, cell_size, &vector));
  PetscCall(Integers(vector, &count, &integers));
  PetscCall(PetscMalloc1(count / cell_size + 1, &offsets));
  for (PetscInt cell = 0; cell <= count / cell_size; cell++) offsets[cell] = cell * cell_size;
  PetscCall(PCR3MGSetCells(pc, count / cell_size, offsets, integers));
  PetscCall(PetscFree(offsets));
  PetscCall(PetscFree(integers));
  PetscCall(VecDestroy(&vector));
  PetscFunctionReturn(0);
}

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

/* Symmetry, the transpose and definiteness, on random vectors. */
static PetscErrorCode CheckApplication(PC pc, Vec like)
{
  Vec        *v;
  PetscScalar xBy, yBx, yBtx, xBx, yBy;

  PetscFunctionBeginUser;
  PetscCall(VecDuplicateVecs(like, 3, &v));
  PetscRandom random;
  PetscCall(PetscRandomCreate(PetscObjectComm((PetscObject)pc), &random));
  PetscCall(PetscRandomSetInterval(random, -1, 1));
  PetscCall(VecSetRandom(v[0], random));
  PetscCall(VecSetRandom(v[1], random));
  PetscCall(PCApply(pc, v[1], v[2]));
  PetscCall(VecDot(v[0], v[2], &xBy));
  PetscCall(VecDot(v[1], v[2], &yBy));
  PetscCall(PCApply(pc, v[0], v[2]));
  PetscCall(VecDot(v[1], v[2], &yBx));
  PetscCall(VecDot(v[0], v[2], &xBx));
  PetscCall(PCApplyTranspose(pc, v[0], v[2]));
  PetscCall(VecDot(v[1], v[2], &yBtx));
  PetscCall(Figure("asymmetry", fabs(xBy - yBx) / sqrt(fabs(xBx * yBy))));
  PetscCall(Figure("transpose_error", fabs(xBy - yBtx) / sqrt(fabs(xBx * yBy))));
  PetscCall(Figure("energy", PetscMin(xBx, yBy)));
  PetscCall(PetscRandomDestroy(&random));
  PetscCall(VecDestroyVecs(3, &v));
  PetscFunctionReturn(0);
}

/* How far any coarse operator is from MatPtAP's. */
static PetscErrorCode CheckOperators(PC pc, Mat finest, PetscInt levels)
{
  Mat       fine, coarse, P, product;
  PetscReal worst = 0, difference, norm;

  PetscFunctionBeginUser;
  PetscCall(MatConvert(finest, MATAIJ, MAT_INITIAL_MATRIX, &fine));
  for (PetscInt level = levels - 1; level > 0; level--) {
    PetscCall(PCR3MGCreateInterpolation(pc, level, &P));
    PetscCall(PCR3MGCreateOperator(pc, level - 1, &coarse));
    PetscCall(MatPtAP(fine, P, MAT_INITIAL_MATRIX, 2.0, &product));
    PetscCall(MatNorm(product, NORM_FROBENIUS, &norm));
    PetscCall(MatAXPY(product, -1, coarse, DIFFERENT_NONZERO_PATTERN));
    PetscCall(MatNorm(product, NORM_FROBENIUS, &difference));
    if (!(difference / norm <= worst)) worst = difference / norm;
    PetscCall(MatDestroy(&product));
    PetscCall(MatDestroy(&P));
    PetscCall(MatDestroy(&fine));
    fine = coarse;
  }
  PetscCall(MatDestroy(&fine));
  PetscCall(Figure("galerkin_error", worst));
  PetscFunctionReturn(0);
}

static PetscErrorCode Export(PC pc, PetscInt levels, const char directory[])
{
  PetscFunctionBeginUser;
  for (PetscInt level = 1; level < levels; level++) {
    char        path[PETSC_MAX_PATH_LEN];
    Mat         P;
    PetscViewer viewer;

    PetscCall(PetscSNPrintf(path, sizeof path, "%s/P%d.bin", directory, (int)level));
    PetscCall(PCR3MGCreateInterpolation(pc, level, &P));
    PetscCall(PetscViewerBinaryOpen(PetscObjectComm((PetscObject)pc), path, FILE_MODE_WRITE, &viewer));
    PetscCall(MatView(P, viewer));
    PetscCall(PetscViewerDestroy(&viewer));
    PetscCall(MatDestroy(&P));
  }
  PetscFunctionReturn(0);
}

/* Like a time stepper: new values, the same pattern. */
static PetscErrorCode SolveAgain(KSP ksp, Mat A, Vec b, Vec x, PetscInt times)
{
  const char *const names[] = {"setup_again", "solve_again", "iterations_again", "residual_again"};
  double            settled = 0;

  PetscFunctionBeginUser;
  for (PetscInt k = 0; k < times; k++) {
    PetscCall(MatScale(A, k % 2 ? 1.0 / 3 : 3.0));
    PetscCall(MatGetDiagonal(A, x));
    PetscCall(VecScale(x, 1 + 1e-6));
    PetscCall(MatDiagonalSet(A, x, INSERT_VALUES));
    PetscCall(SolveAndReport(ksp, b, x, MPI_Wtime(), names));
    if (k == times / 10) settled = RestartPeak();
  }
  if (times) PetscCall(Figure("memory_growth", RestartPeak() - settled));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  const char *const  names[] = {"setup", "solve", "iterations", "residual"};
  System             system;
  Mat                A, op;
  Vec                b, x, coordinates;
  KSP                ksp;
  PC                 pc;
  PetscInt           dim, points, local_points, levels = 0;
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
  PetscCall(PetscOptionsGetString(NULL, NULL, "-system", system.directory, sizeof system.directory, NULL));
  dim               = Integer("-dim", 0);
  system.block_size = Integer("-block_size", 1);
  PetscCall(VectorSize(&system, "rhs", &system.rows));
  PetscCall(VectorSize(&system, "coordinates", &points));
  const PetscInt rows_per_point = system.rows / (points / dim), unit = PetscMax(rows_per_point, system.block_size);
  PetscCall(Share(system.comm, system.rows / unit, &system.local_rows));
  system.local_rows *= unit;
  local_points = system.local_rows / rows_per_point;

  PetscCall(LoadMatrix(&system, "matrix", &A));
  PetscCall(LoadMatrix(&system, "operator", &op));
  PetscCall(LoadVector(&system, "rhs", system.local_rows, system.block_size, &b));
  PetscCall(LoadVector(&system, "coordinates", local_points * dim, 1, &coordinates));
  PetscCall(VecDuplicate(b, &x));
  if (Flag("-null_space")) {
    MatNullSpace constants;

    PetscCall(MatNullSpaceCreate(system.comm, PETSC_TRUE, 0, NULL, &constants));
    PetscCall(MatSetNullSpace(A, constants));
    PetscCall(MatNullSpaceRemove(constants, b));
    PetscCall(MatNullSpaceDestroy(&constants));
  }
  PetscCall(TimeProduct(A, b, x, &product));
  PetscCall(Figure("product", product));

  PetscCall(KSPCreate(system.comm, &ksp));
  PetscCall(KSPSetOperators(ksp, op ? op : A, A));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, 0, 1e30, 2000));
  PetscCall(KSPSetComputeSingularValues(ksp, Flag("-condition")));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCR3MG));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)pc, &ours, PCR3MG, PCSHELL, ""));
  PetscCall(PassComponentsAndCells(&system, pc));

  /* The copy of the coordinates counts toward r3mg's time and memory. */
  const double before = RestartPeak();
  PetscCall(PetscBarrier((PetscObject)A));
  const double start = MPI_Wtime(), system_start = SystemTime();
  PetscCall(VecGetArray(coordinates, &xyz));
  if (ours && !Flag("-no_coordinates")) PetscCall(PCSetCoordinates(pc, dim, local_points, xyz));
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
  PetscCall(SolveAgain(ksp, A, b, x, Integer("-again", 0)));

  if (ours) PetscCall(PCR3MGGetLevels(pc, &levels));
  PetscCall(Figure("levels", (double)levels));
  if (Flag("-check")) PetscCall(CheckApplication(pc, b));
  if (Flag("-check")) PetscCall(CheckOperators(pc, A, levels));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-export", exports, sizeof exports, &exporting));
  if (exporting) PetscCall(Export(pc, levels, exports));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&op));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&coordinates));
  PetscCallMPI(MPI_Comm_free(&system.comm));
  PetscCall(PetscFinalize());
  return 0;
}
