static const char help[] = "Tries r3mg on your own system, from PETSc binary files.\n\
  -matrix FILE       the matrix, as written by MatView()\n\
  -rhs FILE          the right-hand side, as written by VecView(); all ones if not given\n\
  -coordinates FILE  a vector x0, y0, x1, y1, ..., with one point per row or per block; optional\n\
  -dim D             the number of coordinates of a point, unless it is that vector's block size\n\
Add -pc_type gamg, or any other, to compare.\n\n";

#include <r3mg.h>

/* Gives NULL if the option is absent. */
static PetscErrorCode OpenOption(const char option[], PetscViewer *viewer)
{
  char      path[PETSC_MAX_PATH_LEN];
  PetscBool given;

  PetscFunctionBeginUser;
  *viewer = NULL;
  PetscCall(PetscOptionsGetString(NULL, NULL, option, path, sizeof path, &given));
  if (given) PetscCall(PetscViewerBinaryOpen(PETSC_COMM_WORLD, path, FILE_MODE_READ, viewer));
  PetscFunctionReturn(0);
}

/* The file of an SBAIJ matrix has the upper triangle of its blocks, and no other sign of its type. */
static PetscErrorCode IsUpperTriangle(Mat A, PetscBool *is_upper)
{
  PetscInt first, end, block;
  int      sides[2] = {0, 0}; /* whether there are blocks left of the diagonal, and right of it */

  PetscFunctionBeginUser;
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  PetscCall(MatGetBlockSize(A, &block));
  for (PetscInt row = first, length; row < end; row++) {
    const PetscInt *columns;
    PetscCall(MatGetRow(A, row, &length, &columns, NULL));
    for (PetscInt at = 0; at < length; at++)
      if (columns[at] / block != row / block) sides[columns[at] > row] = 1;
    PetscCall(MatRestoreRow(A, row, &length, &columns, NULL));
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, sides, 2, MPI_INT, MPI_MAX, PETSC_COMM_WORLD));
  *is_upper = (PetscBool)(!sides[0] && sides[1]);
  PetscFunctionReturn(0);
}

/* As the `type` given, or else as the options say. */
static PetscErrorCode LoadMatrix(MatType type, Mat *A)
{
  PetscViewer file;

  PetscFunctionBeginUser;
  PetscCall(OpenOption("-matrix", &file));
  PetscCheck(file, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "Give -matrix FILE; see -help");
  PetscCall(MatCreate(PETSC_COMM_WORLD, A));
  PetscCall(type ? MatSetType(*A, type) : MatSetFromOptions(*A));
  PetscCall(MatLoad(*A, file));
  PetscCall(PetscViewerDestroy(&file));
  PetscFunctionReturn(0);
}

/* Loads the points of this rank's rows, or gives NULL if there are none. */
static PetscErrorCode LoadCoordinates(Mat A, Vec *coordinates, PetscInt *dim)
{
  PetscViewer file;
  Vec         loaded;
  IS          own;
  VecScatter  scatter;
  PetscInt    rows, numbers, first, end;

  PetscFunctionBeginUser;
  *coordinates = NULL;
  PetscCall(OpenOption("-coordinates", &file));
  if (!file) PetscFunctionReturn(0);
  PetscCall(VecCreate(PETSC_COMM_WORLD, &loaded));
  PetscCall(VecLoad(loaded, file));
  PetscCall(PetscViewerDestroy(&file));

  PetscCall(MatGetSize(A, &rows, NULL));
  PetscCall(VecGetSize(loaded, &numbers));
  PetscCall(VecGetBlockSize(loaded, dim));
  if (*dim == 1 && numbers >= rows && numbers % rows == 0) *dim = numbers / rows;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-dim", dim, NULL));
  PetscCheck(*dim > 0 && numbers > 0 && numbers % *dim == 0 && rows % (numbers / *dim) == 0, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "%" PetscInt_FMT " coordinates are not one point per row or per block of %" PetscInt_FMT " rows; check -dim", numbers, rows);

  /* One point for each row, since the ranks' rows need not be whole blocks. */
  const PetscInt block = rows / (numbers / *dim);
  PetscInt      *points;
  PetscCall(MatGetOwnershipRange(A, &first, &end));
  PetscCall(PetscMalloc1(end - first, &points));
  for (PetscInt row = first; row < end; row++) points[row - first] = row / block;
  PetscCall(ISCreateBlock(PETSC_COMM_SELF, *dim, end - first, points, PETSC_OWN_POINTER, &own));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, (end - first) * *dim, coordinates));
  PetscCall(VecScatterCreate(loaded, own, *coordinates, NULL, &scatter));
  PetscCall(VecScatterBegin(scatter, loaded, *coordinates, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(scatter, loaded, *coordinates, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterDestroy(&scatter));
  PetscCall(ISDestroy(&own));
  PetscCall(VecDestroy(&loaded));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Mat                A;
  Vec                b, x, residual, coordinates;
  KSP                ksp;
  PC                 pc;
  PetscViewer        rhs_file;
  PetscScalar       *xyz;
  PetscInt           dim = 0, numbers, iterations;
  PetscReal          norm, initial;
  PetscBool          ours, is_symmetric, is_upper = PETSC_FALSE;
  KSPConvergedReason reason;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PCR3MGRegister());
  PetscCall(LoadMatrix(NULL, &A));
  PetscCall(PetscObjectTypeCompareAny((PetscObject)A, &is_symmetric, MATSEQSBAIJ, MATMPISBAIJ, ""));
  if (!is_symmetric) PetscCall(IsUpperTriangle(A, &is_upper));
  if (is_upper) {
    PetscCall(PetscPrintf(PETSC_COMM_WORLD, "The file has the upper triangle only, so it is read as an SBAIJ matrix.\n"));
    PetscCall(MatDestroy(&A));
    PetscCall(LoadMatrix(MATSBAIJ, &A));
    PetscCall(MatConvert(A, MATAIJ, MAT_INPLACE_MATRIX, &A));
  }
  PetscCall(LoadCoordinates(A, &coordinates, &dim));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(OpenOption("-rhs", &rhs_file));
  PetscCall(rhs_file ? VecLoad(b, rhs_file) : VecSet(b, 1));
  PetscCall(PetscViewerDestroy(&rhs_file));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCR3MG));
  PetscCall(KSPSetFromOptions(ksp));

  /* GAMG and ML would take coordinates as a request for elasticity. */
  PetscCall(PetscObjectTypeCompareAny((PetscObject)pc, &ours, PCR3MG, PCSHELL, ""));
  if (ours && coordinates) {
    PetscCall(VecGetSize(coordinates, &numbers));
    PetscCall(VecGetArray(coordinates, &xyz));
    PetscCall(PCSetCoordinates(pc, dim, numbers / dim, xyz));
    PetscCall(VecRestoreArray(coordinates, &xyz));
  }

  const double start = MPI_Wtime();
  PetscCall(KSPSetUp(ksp));
  const double middle = MPI_Wtime();
  PetscCall(KSPSolve(ksp, b, x));
  const double end = MPI_Wtime();

  PetscCall(KSPGetConvergedReason(ksp, &reason));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecDuplicate(b, &residual));
  PetscCall(MatResidual(A, b, x, residual));
  PetscCall(VecNorm(residual, NORM_2, &norm));
  PetscCall(VecNorm(b, NORM_2, &initial));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s after %" PetscInt_FMT " iterations, relative residual %.2e\n", KSPConvergedReasons[reason], iterations, (double)(norm / initial)));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "setup %.3f s, solve %.3f s\n", middle - start, end - middle));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&residual));
  PetscCall(VecDestroy(&coordinates));
  PetscCall(PetscFinalize());
  return reason > 0 ? 0 : 1;
}
