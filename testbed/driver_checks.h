/* The invariants that the driver measures on a hierarchy. */
#include "driver_figures.h"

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
