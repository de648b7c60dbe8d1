/* A system's files, and its rows on the ranks. */
#include "driver_figures.h"

typedef struct {
  MPI_Comm comm;
  char     directory[PETSC_MAX_PATH_LEN];
  PetscInt rows, local_rows, block_size, dim, rows_per_point;
  IS       own; /* if the rows are cut anew, this rank's, as the files number them */
} System;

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

/* This rank's part of a vector that has `width` numbers for each `rows` rows. */
static PetscErrorCode LoadByRows(const System *system, const char name[], PetscInt width, PetscInt rows, Vec *vector)
{
  Vec             loaded;
  IS              wanted;
  VecScatter      scatter;
  PetscInt        count, *blocks;
  const PetscInt *own;

  PetscFunctionBeginUser;
  PetscCall(LoadVector(system, name, system->local_rows / rows * width, 1, vector));
  if (!*vector || !system->own) PetscFunctionReturn(0);
  loaded = *vector;
  PetscCall(ISGetLocalSize(system->own, &count));
  PetscCall(ISGetIndices(system->own, &own));
  PetscCall(PetscMalloc1(count / rows, &blocks));
  for (PetscInt k = 0; k < count / rows; k++) blocks[k] = own[k * rows] / rows;
  PetscCall(ISRestoreIndices(system->own, &own));
  PetscCall(ISCreateBlock(system->comm, width, count / rows, blocks, PETSC_OWN_POINTER, &wanted));
  PetscCall(VecCreateMPI(system->comm, count / rows * width, PETSC_DETERMINE, vector));
  PetscCall(VecScatterCreate(loaded, wanted, *vector, NULL, &scatter));
  PetscCall(VecScatterBegin(scatter, loaded, *vector, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterEnd(scatter, loaded, *vector, INSERT_VALUES, SCATTER_FORWARD));
  PetscCall(VecScatterDestroy(&scatter));
  PetscCall(ISDestroy(&wanted));
  PetscCall(VecDestroy(&loaded));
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
  if (system->own) {
    Mat loaded = *matrix;

    PetscCall(MatCreateSubMatrix(loaded, system->own, system->own, MAT_INITIAL_MATRIX, matrix));
    PetscCall(MatDestroy(&loaded));
  }
  PetscFunctionReturn(0);
}

/* Makes `pc` a two-level PCMG onto the mesh's linear elements. */
static PetscErrorCode UsePMultigrid(const System *system, PC pc)
{
  PetscViewer viewer;
  Mat         P;

  PetscFunctionBeginUser;
  PetscCall(Open(system, system->comm, "interpolation", &viewer));
  PetscCall(MatCreate(system->comm, &P));
  PetscCall(MatSetSizes(P, system->local_rows, PETSC_DECIDE, system->rows, PETSC_DECIDE));
  PetscCall(MatSetType(P, MATAIJ));
  PetscCall(MatLoad(P, viewer));
  PetscCall(PetscViewerDestroy(&viewer));
  PetscCall(PCSetType(pc, PCMG));
  PetscCall(PCMGSetLevels(pc, 2, NULL));
  PetscCall(PCMGSetGalerkin(pc, PC_MG_GALERKIN_BOTH));
  PetscCall(PCMGSetInterpolation(pc, 1, P));
  PetscCall(MatDestroy(&P));
  PetscFunctionReturn(0);
}

/* Does nothing unless `pc` is GAMG and each point has a row for each axis. */
static PetscErrorCode PassRigidBodyModes(const System *system, PC pc, Mat A, Vec coordinates)
{
  PetscBool    is_gamg;
  Vec          points;
  MatNullSpace modes;

  PetscFunctionBeginUser;
  PetscCall(PetscObjectTypeCompare((PetscObject)pc, PCGAMG, &is_gamg));
  if (!is_gamg || system->dim == 1 || system->rows_per_point != system->dim) PetscFunctionReturn(0);
  PetscCall(MatCreateVecs(A, &points, NULL));
  PetscCall(VecCopy(coordinates, points));
  PetscCall(MatNullSpaceCreateRigidBody(points, &modes));
  PetscCall(MatSetNearNullSpace(A, modes));
  PetscCall(MatNullSpaceDestroy(&modes));
  PetscCall(VecDestroy(&points));
  PetscFunctionReturn(0);
}

/* Attaches the system's near-null vectors to `A`, once they are orthonormal as PETSc wants. */
static PetscErrorCode PassNearNull(const System *system, Mat A)
{
  Vec          table, *vectors, like;
  PetscInt     count;
  MatNullSpace space;

  PetscFunctionBeginUser;
  PetscCall(VectorSize(system, "near_null", &count));
  count /= system->rows;
  PetscCall(LoadByRows(system, "near_null", count, 1, &table));
  PetscCall(MatCreateVecs(A, &like, NULL));
  PetscCall(VecDuplicateVecs(like, count, &vectors));
  for (PetscInt k = 0; k < count; k++) {
    const PetscScalar *from;
    PetscScalar       *to, overlap;
    PetscInt           rows;

    PetscCall(VecGetLocalSize(like, &rows));
    PetscCall(VecGetArrayRead(table, &from));
    PetscCall(VecGetArray(vectors[k], &to));
    for (PetscInt row = 0; row < rows; row++) to[row] = from[row * count + k];
    PetscCall(VecRestoreArray(vectors[k], &to));
    PetscCall(VecRestoreArrayRead(table, &from));
    for (PetscInt j = 0; j < k; j++) {
      PetscCall(VecDot(vectors[k], vectors[j], &overlap));
      PetscCall(VecAXPY(vectors[k], -overlap, vectors[j]));
    }
    PetscCall(VecNormalize(vectors[k], NULL));
  }
  PetscCall(MatNullSpaceCreate(system->comm, PETSC_FALSE, count, vectors, &space));
  PetscCall(MatSetNearNullSpace(A, space));
  PetscCall(MatNullSpaceDestroy(&space));
  PetscCall(VecDestroyVecs(count, &vectors));
  PetscCall(VecDestroy(&like));
  PetscCall(VecDestroy(&table));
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
  PetscCall(LoadByRows(system, "components", 1, 1, &vector));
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

/* Gives each block of `unit` rows to the part that its first row has in the matrix's graph.
 * Not collective: only on one rank does Scotch give the same parts each time. */
static PetscErrorCode PartitionGraph(const System *system, PetscInt unit, PetscInt owners[])
{
  System          whole = {PETSC_COMM_SELF, "", system->rows, system->rows, 1, 0, 0, NULL};
  Mat             A, transpose;
  MatPartitioning partitioner;
  IS              all;
  PetscMPIInt     size;
  const PetscInt *parts;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_size(system->comm, &size));
  PetscCall(PetscStrncpy(whole.directory, system->directory, sizeof whole.directory));
  PetscCall(LoadMatrix(&whole, "matrix", &A));
  PetscCall(MatTranspose(A, MAT_INITIAL_MATRIX, &transpose));
  PetscCall(MatAXPY(A, 1, transpose, DIFFERENT_NONZERO_PATTERN));
  PetscCall(MatDestroy(&transpose));
  PetscCall(MatPartitioningCreate(PETSC_COMM_SELF, &partitioner));
  PetscCall(MatPartitioningSetNParts(partitioner, size));
  PetscCall(MatPartitioningSetAdjacency(partitioner, A));
  PetscCall(MatPartitioningSetType(partitioner, MATPARTITIONINGPTSCOTCH));
  PetscCall(MatPartitioningApply(partitioner, &all));
  PetscCall(ISGetIndices(all, &parts));
  for (PetscInt block = 0; block < system->rows / unit; block++) owners[block] = parts[block * unit];
  PetscCall(ISRestoreIndices(all, &parts));
  PetscCall(ISDestroy(&all));
  PetscCall(MatPartitioningDestroy(&partitioner));
  PetscCall(MatDestroy(&A));
  PetscFunctionReturn(0);
}

/* Gives the blocks of `unit` rows to the ranks in equal slabs across an axis. */
static PetscErrorCode PartitionInSlabs(const System *system, PetscInt unit, PetscInt axis, PetscInt owners[])
{
  const PetscInt     blocks = system->rows / unit;
  System             whole  = *system;
  Vec                coordinates;
  const PetscScalar *xyz;
  PetscReal         *keys;
  PetscInt          *order;
  PetscMPIInt        size;

  PetscFunctionBeginUser;
  whole.comm = PETSC_COMM_SELF;
  PetscCallMPI(MPI_Comm_size(system->comm, &size));
  PetscCall(LoadVector(&whole, "coordinates", PETSC_DECIDE, 1, &coordinates));
  PetscCall(VecGetArrayRead(coordinates, &xyz));
  PetscCall(PetscMalloc2(blocks, &keys, blocks, &order));
  for (PetscInt k = 0; k < blocks; k++) order[k] = k, keys[k] = xyz[k * unit / system->rows_per_point * system->dim + axis];
  PetscCall(PetscSortRealWithArrayInt(blocks, keys, order));
  for (PetscInt k = 0; k < blocks; k++) owners[order[k]] = (PetscInt)((PetscInt64)k * size / blocks);
  PetscCall(PetscFree2(keys, order));
  PetscCall(VecRestoreArrayRead(coordinates, &xyz));
  PetscCall(VecDestroy(&coordinates));
  PetscFunctionReturn(0);
}

/* Reads the system's sizes, and settles which rank has which rows. */
static PetscErrorCode Distribute(System *system)
{
  const char *const cuts[] = {"x", "y", "z", "graph"};
  PetscInt          numbers, cut = -1, count = 0, *owners;
  PetscMPIInt       rank, size;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-system", system->directory, sizeof system->directory, NULL));
  PetscCall(VectorSize(system, "rhs", &system->rows));
  PetscCall(VectorSize(system, "coordinates", &numbers));
  system->dim            = Integer("-dim", 0);
  system->block_size     = Integer("-block_size", 1);
  system->rows_per_point = system->rows / (numbers / system->dim);
  system->own            = NULL;
  const PetscInt unit    = PetscMax(system->rows_per_point, system->block_size);
  PetscCall(Share(system->comm, system->rows / unit, &system->local_rows));
  system->local_rows *= unit;

  PetscCallMPI(MPI_Comm_rank(system->comm, &rank));
  PetscCallMPI(MPI_Comm_size(system->comm, &size));
  PetscCall(PetscOptionsGetEList(NULL, NULL, "-cut", cuts, 4, &cut, NULL));
  if (cut < 0 || size == 1) PetscFunctionReturn(0);
  PetscCall(PetscMalloc1(system->rows / unit, &owners));
  if (rank == 0) PetscCall(cut == 3 ? PartitionGraph(system, unit, owners) : PartitionInSlabs(system, unit, cut % system->dim, owners));
  PetscCallMPI(MPI_Bcast(owners, (PetscMPIInt)(system->rows / unit), MPIU_INT, 0, system->comm));
  for (PetscInt block = 0; block < system->rows / unit; block++)
    if (owners[block] == rank) owners[count++] = block;
  PetscCall(ISCreateBlock(system->comm, unit, count, owners, PETSC_OWN_POINTER, &system->own));
  PetscFunctionReturn(0);
}
