static const char help[] = "Solves Poisson's equation with DMPlex and PetscFE, for u = sin(pi x) sin(pi y) [sin(pi z)].\n\
  -dim D -cells N  the unit box in N cells a side (2 and 32)\n\
  -mesh FILE       or a Gmsh file\n\
  -degree P        the degree of the elements (3)\n\
r3mg finds the coordinates in the DM. Add -pc_type gamg, or any other, to compare.\n\n";

#include <petscdmplex.h>
#include <petscds.h>
#include <petscsnes.h>
#include <r3mg.h>

static PetscErrorCode Exact(PetscInt dim, PETSC_UNUSED PetscReal time, const PetscReal x[], PETSC_UNUSED PetscInt components, PetscScalar *u, PETSC_UNUSED void *context)
{
  *u = 1;
  for (PetscInt d = 0; d < dim; d++) *u *= PetscSinReal(PETSC_PI * x[d]);
  return 0;
}

/* The arguments of PetscDS's pointwise functions, of which these use only dim, u_x and x. */
#define FIELDS \
  PetscInt dim, PETSC_UNUSED PetscInt Nf, PETSC_UNUSED PetscInt NfAux, PETSC_UNUSED const PetscInt uOff[], PETSC_UNUSED const PetscInt uOff_x[], PETSC_UNUSED const PetscScalar u[], PETSC_UNUSED const PetscScalar u_t[], PETSC_UNUSED const PetscScalar u_x[], \
    PETSC_UNUSED const PetscInt aOff[], PETSC_UNUSED const PetscInt aOff_x[], PETSC_UNUSED const PetscScalar a[], PETSC_UNUSED const PetscScalar a_t[], PETSC_UNUSED const PetscScalar a_x[], PETSC_UNUSED PetscReal t
#define PLACE PETSC_UNUSED const PetscReal x[], PETSC_UNUSED PetscInt numConstants, PETSC_UNUSED const PetscScalar constants[]

static void Source(FIELDS, PLACE, PetscScalar f0[])
{
  (void)Exact(dim, 0, x, 1, f0, NULL);
  f0[0] *= -dim * PETSC_PI * PETSC_PI;
}

static void Flux(FIELDS, PLACE, PetscScalar f1[])
{
  for (PetscInt d = 0; d < dim; d++) f1[d] = u_x[d];
}

static void FluxJacobian(FIELDS, PETSC_UNUSED PetscReal shift, PLACE, PetscScalar g3[])
{
  for (PetscInt d = 0; d < dim; d++) g3[d * dim + d] = 1;
}

static PetscErrorCode CreateMesh(DM *dm)
{
  PetscInt  dim = 2, cells = 32;
  PetscBool from_file;
  DM        distributed;
  DMLabel   boundary;
  char      path[PETSC_MAX_PATH_LEN];

  PetscPartitioner partitioner;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-dim", &dim, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-cells", &cells, NULL));
  PetscCall(PetscOptionsGetString(NULL, NULL, "-mesh", path, sizeof path, &from_file));
  const PetscInt faces[] = {cells, cells, cells};
  if (from_file) PetscCall(DMPlexCreateGmshFromFile(PETSC_COMM_WORLD, path, PETSC_TRUE, dm));
#if PETSC_VERSION_GE(3, 22, 0)
  else PetscCall(DMPlexCreateBoxMesh(PETSC_COMM_WORLD, dim, PETSC_FALSE, faces, NULL, NULL, NULL, PETSC_TRUE, 0, PETSC_TRUE, dm));
#else
  else PetscCall(DMPlexCreateBoxMesh(PETSC_COMM_WORLD, dim, PETSC_FALSE, faces, NULL, NULL, NULL, PETSC_TRUE, dm));
#endif
  PetscCall(DMCreateLabel(*dm, "boundary"));
  PetscCall(DMGetLabel(*dm, "boundary", &boundary));
  PetscCall(DMPlexMarkBoundaryFaces(*dm, 1, boundary));
  PetscCall(DMPlexLabelComplete(*dm, boundary));
  PetscCall(DMPlexGetPartitioner(*dm, &partitioner));
  PetscCall(PetscPartitionerSetFromOptions(partitioner));
  PetscCall(DMPlexDistribute(*dm, 0, NULL, &distributed));
  if (distributed) {
    PetscCall(DMDestroy(dm));
    *dm = distributed;
  }
  PetscFunctionReturn(0);
}

static PetscErrorCode Discretise(DM dm)
{
  const PetscInt marked = 1;
  PetscInt       dim, degree = 3;
  PetscBool      simplex;
  PetscFE        element;
  PetscDS        ds;
  DMLabel        boundary;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-degree", &degree, NULL));
  PetscCall(DMGetDimension(dm, &dim));
  PetscCall(DMPlexIsSimplex(dm, &simplex));
  PetscCall(PetscFECreateLagrange(PETSC_COMM_WORLD, dim, 1, simplex, degree, PETSC_DETERMINE, &element));
  PetscCall(DMSetField(dm, 0, NULL, (PetscObject)element));
  PetscCall(PetscFEDestroy(&element));
  PetscCall(DMCreateDS(dm));
  PetscCall(DMGetDS(dm, &ds));
  PetscCall(PetscDSSetResidual(ds, 0, Source, Flux));
  PetscCall(PetscDSSetJacobian(ds, 0, 0, NULL, NULL, NULL, FluxJacobian));
  PetscCall(DMGetLabel(dm, "boundary", &boundary));
  PetscCall(DMAddBoundary(dm, DM_BC_ESSENTIAL, "wall", boundary, 1, &marked, 0, 0, NULL, (void (*)(void))Exact, NULL, NULL, NULL));
#if PETSC_VERSION_GE(3, 21, 0)
  PetscCall(DMPlexSetSNESLocalFEM(dm, PETSC_FALSE, NULL));
#else
  PetscCall(DMPlexSetSNESLocalFEM(dm, NULL, NULL, NULL));
#endif
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  PetscErrorCode (*exact[])(PetscInt, PetscReal, const PetscReal[], PetscInt, PetscScalar *, void *) = {Exact};
  DM                  dm;
  SNES                snes;
  KSP                 ksp;
  PC                  pc;
  Vec                 u;
  PetscInt            unknowns, iterations;
  PetscReal           error;
  SNESConvergedReason reason;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PCR3MGRegister());
  PetscCall(CreateMesh(&dm));
  PetscCall(Discretise(dm));

  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, dm));
  PetscCall(SNESSetType(snes, SNESKSPONLY));
  PetscCall(SNESGetKSP(snes, &ksp));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetTolerances(ksp, 1e-10, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCR3MG));
  PetscCall(SNESSetFromOptions(snes));

  PetscCall(DMCreateGlobalVector(dm, &u));
  PetscCall(VecSet(u, 0));
  PetscCall(SNESSolve(snes, NULL, u));
  PetscCall(SNESGetConvergedReason(snes, &reason));
  PetscCall(VecGetSize(u, &unknowns));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(DMComputeL2Diff(dm, 0, exact, NULL, u, &error));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " unknowns, %" PetscInt_FMT " iterations, L2 error %.4e\n", unknowns, iterations, (double)error));

  PetscCall(VecDestroy(&u));
  PetscCall(SNESDestroy(&snes));
  PetscCall(DMDestroy(&dm));
  PetscCall(PetscFinalize());
  return reason > 0 ? 0 : 1;
}
