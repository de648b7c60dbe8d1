/* The lowest modes of a grid by SLEPc's LOBPCG, which applies the PC to blocks of vectors. */
#include "../c/support.h"
#include <slepceps.h>

int main(int argc, char **argv)
{
  Grid        grid;
  EPS         eps;
  PetscInt    converged, iterations;
  PetscScalar lowest;

  PetscCall(SlepcInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PCR3MGRegister());
  PetscCall(GridCreate(100, 1, &grid));
  PetscCall(EPSCreate(PETSC_COMM_WORLD, &eps));
  PetscCall(EPSSetOperators(eps, grid.A, NULL));
  PetscCall(EPSSetProblemType(eps, EPS_HEP));
  PetscCall(EPSSetType(eps, EPSLOBPCG));
  PetscCall(EPSSetWhichEigenpairs(eps, EPS_SMALLEST_REAL));
  PetscCall(EPSSetDimensions(eps, 8, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(EPSSetFromOptions(eps));
  PetscCall(EPSSolve(eps));
  PetscCall(EPSGetConverged(eps, &converged));
  PetscCall(EPSGetIterationNumber(eps, &iterations));
  PetscCall(EPSGetEigenvalue(eps, 0, &lowest, NULL));
  EXPECT(converged >= 8 && PetscAbs(lowest / (4 - 4 * PetscCosReal(PETSC_PI / 101)) - 1) < 1e-8);
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%d iterations\n", (int)iterations));
  PetscCall(EPSDestroy(&eps));
  PetscCall(GridDestroy(&grid));
  PetscCall(SlepcFinalize());
  return 0;
}
