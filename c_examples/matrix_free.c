static const char help[] = "Spectral elements without their matrix: r3mg sees only the linear elements between the nodes.\n\
  -dim 2|3, -degree P, -cells N  Poisson's equation in the unit box, with N cells a side\n\n";

#include <petscdmda.h>
#include <petscdt.h>
#include <r3mg.h>

/* The elements of one degree on a line, integrated at their nodes. The operator in the box is a sum
 * of products of these matrices. */
typedef struct {
  PetscInt   reach;     /* the degree */
  PetscReal *mass;      /* diagonal */
  PetscReal *stiffness; /* a band of 2 reach + 1 entries a row */
} Line;

static PetscReal *Entry(const Line *line, PetscInt node, PetscInt step)
{
  return &line->stiffness[node * (2 * line->reach + 1) + line->reach + step];
}

/* Cell c spans edges[c] to edges[c + 1]. Also gives each node's position, if asked. */
static PetscErrorCode LineCreate(PetscInt degree, PetscInt cells, const PetscReal edges[], PetscReal positions[], Line *line)
{
  const PetscInt nodes = cells * degree + 1;
  PetscReal     *points, *weights, **laplacian;

  PetscFunctionBeginUser;
  line->reach = degree;
  PetscCall(PetscCalloc2(nodes, &line->mass, nodes * (2 * degree + 1), &line->stiffness));
  PetscCall(PetscMalloc2(degree + 1, &points, degree + 1, &weights));
  PetscCall(PetscDTGaussLobattoLegendreQuadrature(degree + 1, PETSCGAUSSLOBATTOLEGENDRE_VIA_NEWTON, points, weights));
  PetscCall(PetscGaussLobattoLegendreElementLaplacianCreate(degree + 1, points, weights, &laplacian));
  for (PetscInt cell = 0; cell < cells; cell++)
    for (PetscInt i = 0; i <= degree; i++) {
      const PetscReal half = (edges[cell + 1] - edges[cell]) / 2;

      if (positions) positions[cell * degree + i] = edges[cell] + half * (points[i] + 1);
      line->mass[cell * degree + i] += half * weights[i];
      for (PetscInt j = 0; j <= degree; j++) *Entry(line, cell * degree + i, j - i) += laplacian[i][j] / half;
    }
  PetscCall(PetscGaussLobattoLegendreElementLaplacianDestroy(degree + 1, points, weights, &laplacian));
  PetscCall(PetscFree2(points, weights));
  PetscFunctionReturn(0);
}

/* The unknowns are the nodes inside the box. */
typedef struct {
  DM       dm;
  PetscInt dim, side, rows, corner[3], width[3], ghost_corner[3], ghost_width[3];
  Line     high, low;
} Grid;

/* Gives a local row's node on each line, and returns its place in a ghosted vector. */
static PetscInt Locate(const Grid *grid, PetscInt row, PetscInt nodes[3], PetscInt strides[3])
{
  PetscInt place = 0, stride = 1;

  for (PetscInt axis = 0; axis < grid->dim; row /= grid->width[axis], stride *= grid->ghost_width[axis++]) {
    nodes[axis]   = 1 + grid->corner[axis] + row % grid->width[axis];
    strides[axis] = stride;
    place += stride * (nodes[axis] - 1 - grid->ghost_corner[axis]);
  }
  return place;
}

enum { MOST_DEGREE = 16, LONGEST_ROW = 3 * (2 * MOST_DEGREE + 1) };

/* A row of the operator of `line`, by places in a ghosted vector. Returns its length. */
static PetscInt Row(const Grid *grid, const Line *line, PetscInt row, PetscInt places[LONGEST_ROW], PetscScalar values[LONGEST_ROW])
{
  PetscInt       nodes[3], strides[3], length = 0;
  const PetscInt place = Locate(grid, row, nodes, strides);

  for (PetscInt axis = 0; axis < grid->dim; axis++) {
    PetscReal across = 1;

    for (PetscInt other = 0; other < grid->dim; other++) across *= other == axis ? 1 : line->mass[nodes[other]];
    for (PetscInt step = PetscMax(-line->reach, 1 - nodes[axis]); step <= PetscMin(line->reach, grid->side - nodes[axis]); step++) {
      places[length]   = place + step * strides[axis];
      values[length++] = across * *Entry(line, nodes[axis], step);
    }
  }
  return length;
}

static PetscErrorCode Multiply(Mat A, Vec in, Vec out)
{
  Grid              *grid;
  Vec                ghosted;
  const PetscScalar *x;
  PetscScalar       *y, values[LONGEST_ROW];
  PetscInt           places[LONGEST_ROW];

  PetscFunctionBeginUser;
  PetscCall(MatShellGetContext(A, &grid));
  PetscCall(DMGetLocalVector(grid->dm, &ghosted));
  PetscCall(DMGlobalToLocal(grid->dm, in, INSERT_VALUES, ghosted));
  PetscCall(VecGetArrayRead(ghosted, &x));
  PetscCall(VecGetArrayWrite(out, &y));
  for (PetscInt row = 0; row < grid->rows; row++) {
    y[row] = 0;
    for (PetscInt k = Row(grid, &grid->high, row, places, values); k-- > 0;) y[row] += values[k] * x[places[k]];
  }
  PetscCall(VecRestoreArrayWrite(out, &y));
  PetscCall(VecRestoreArrayRead(ghosted, &x));
  PetscCall(DMRestoreLocalVector(grid->dm, &ghosted));
  PetscFunctionReturn(0);
}

static PetscErrorCode AssembleLowOrder(const Grid *grid, Mat *P)
{
  ISLocalToGlobalMapping numbering;
  PetscInt               places[LONGEST_ROW], nodes[3], strides[3];
  PetscScalar            values[LONGEST_ROW];

  PetscFunctionBeginUser;
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, grid->rows, grid->rows, PETSC_DETERMINE, PETSC_DETERMINE, 7, NULL, 6, NULL, P));
  PetscCall(DMGetLocalToGlobalMapping(grid->dm, &numbering));
  PetscCall(MatSetLocalToGlobalMapping(*P, numbering, numbering));
  for (PetscInt row = 0; row < grid->rows; row++) {
    const PetscInt place = Locate(grid, row, nodes, strides), length = Row(grid, &grid->low, row, places, values);

    PetscCall(MatSetValuesLocal(*P, 1, &place, length, places, values, ADD_VALUES));
  }
  PetscCall(MatAssemblyBegin(*P, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(*P, MAT_FINAL_ASSEMBLY));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Grid      grid = {.dim = 2};
  Mat       A, P;
  Vec       b, x, exact;
  KSP       ksp;
  PC        pc;
  PetscInt  degree = 8, cells = 32, first, iterations, nodes[3], strides[3];
  PetscReal *edges, *positions, *points, error;

  PetscCall(PetscInitialize(&argc, &argv, NULL, help));
  PetscCall(PCR3MGRegister());
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-dim", &grid.dim, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-degree", &degree, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-cells", &cells, NULL));
  PetscCheck((grid.dim == 2 || grid.dim == 3) && degree >= 1 && degree <= MOST_DEGREE && cells >= 2, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "Give -dim 2 or 3, a degree from 1 to %d, and at least 2 cells", MOST_DEGREE);

  grid.side = cells * degree - 1;
  PetscCall(PetscMalloc2(cells + 1, &edges, grid.side + 2, &positions));
  for (PetscInt k = 0; k <= cells; k++) edges[k] = (PetscReal)k / (PetscReal)cells;
  PetscCall(LineCreate(degree, cells, edges, positions, &grid.high));
  PetscCall(LineCreate(1, grid.side + 1, positions, NULL, &grid.low));
  PetscCall(DMDACreate(PETSC_COMM_WORLD, &grid.dm));
  PetscCall(DMSetDimension(grid.dm, grid.dim));
  PetscCall(DMDASetSizes(grid.dm, grid.side, grid.side, grid.dim == 3 ? grid.side : 1));
  PetscCall(DMDASetDof(grid.dm, 1));
  PetscCall(DMDASetStencilWidth(grid.dm, degree));
  PetscCall(DMSetUp(grid.dm));
  PetscCall(DMDAGetCorners(grid.dm, grid.corner, grid.corner + 1, grid.corner + 2, grid.width, grid.width + 1, grid.width + 2));
  PetscCall(DMDAGetGhostCorners(grid.dm, grid.ghost_corner, grid.ghost_corner + 1, grid.ghost_corner + 2, grid.ghost_width, grid.ghost_width + 1, grid.ghost_width + 2));
  grid.rows = grid.width[0] * grid.width[1] * grid.width[2];

  PetscCall(MatCreateShell(PETSC_COMM_WORLD, grid.rows, grid.rows, PETSC_DETERMINE, PETSC_DETERMINE, &grid, &A));
  PetscCall(MatShellSetOperation(A, MATOP_MULT, (void (*)(void))Multiply));
  PetscCall(AssembleLowOrder(&grid, &P));

  /* The solution is a product of sines. */
  PetscCall(MatCreateVecs(P, &x, &b));
  PetscCall(VecDuplicate(x, &exact));
  PetscCall(VecGetOwnershipRange(x, &first, NULL));
  PetscCall(PetscMalloc1(grid.rows * grid.dim, &points));
  for (PetscInt row = 0; row < grid.rows; row++) {
    PetscReal value = 1, mass = 1;

    Locate(&grid, row, nodes, strides);
    for (PetscInt axis = 0; axis < grid.dim; axis++) {
      points[row * grid.dim + axis] = positions[nodes[axis]];
      value *= PetscSinReal(PETSC_PI * positions[nodes[axis]]);
      mass *= grid.high.mass[nodes[axis]];
    }
    PetscCall(VecSetValue(exact, first + row, value, INSERT_VALUES));
    PetscCall(VecSetValue(b, first + row, (PetscReal)grid.dim * PETSC_PI * PETSC_PI * mass * value, INSERT_VALUES));
  }
  PetscCall(VecAssemblyBegin(exact));
  PetscCall(VecAssemblyEnd(exact));
  PetscCall(VecAssemblyBegin(b));
  PetscCall(VecAssemblyEnd(b));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  /* CG multiplies by the first operator, and r3mg is built from the second. */
  PetscCall(KSPSetOperators(ksp, A, P));
  PetscCall(KSPSetType(ksp, KSPCG));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(PCSetType(pc, PCR3MG));
  PetscCall(PCSetCoordinates(pc, grid.dim, grid.rows, points));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(VecAXPY(x, -1, exact));
  PetscCall(VecNorm(x, NORM_INFINITY, &error));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%" PetscInt_FMT " iterations, largest error %.1e\n", iterations, (double)error));

  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(MatDestroy(&P));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&exact));
  PetscCall(DMDestroy(&grid.dm));
  PetscCall(PetscFree2(grid.high.mass, grid.high.stiffness));
  PetscCall(PetscFree2(grid.low.mass, grid.low.stiffness));
  PetscCall(PetscFree2(edges, positions));
  PetscCall(PetscFree(points));
  PetscCall(PetscFinalize());
  return 0;
}
