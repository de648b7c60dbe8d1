/* r3mg without PETSc or MPI: a preconditioner and a solver for CSR matrices.
 *
 *   r3mg_csr        *solver;
 *   r3mg_csr_matrix  matrix = {rows, entries, starts, columns, values, sizeof *starts, 0, 0};
 *   r3mg_csr_create(&solver);
 *   r3mg_csr_set_points(solver, rows, 3, xyz);                 optional, and faster
 *   if (r3mg_csr_setup(solver, &matrix)) puts(r3mg_csr_message());
 *   r3mg_csr_solve(solver, 1, b, x, 1e-8, 0, 1000, NULL);
 *   r3mg_csr_destroy(solver);
 *
 * Every function but r3mg_csr_message() returns a code. After an error the handle is still usable.
 * The caller owns every array. None is kept after a call returns, but for those of the matrix: see
 * r3mg_csr_setup(). Several threads may apply and solve with one handle at once; any other call needs
 * it alone. */
#ifndef R3MG_CSR_H
#define R3MG_CSR_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
  R3MG_CSR_SUCCESS,
  R3MG_CSR_BAD_INPUT,     /* a pointer, size, index or option, or the order of the calls */
  R3MG_CSR_BAD_VALUES,    /* the matrix is not finite, or is of a kind that r3mg cannot solve */
  R3MG_CSR_NOT_CONVERGED, /* a load fell short; its solution and its report are filled all the same */
  R3MG_CSR_OUT_OF_MEMORY,
  R3MG_CSR_INTERNAL,
  R3MG_CSR_OPERATOR_FAILED /* your operator returned something other than 0, or a product that is not finite */
};

/* For r3mg_csr_apply(), which takes any sum of these. */
enum {
  R3MG_CSR_TRANSPOSED = 1,
  R3MG_CSR_FOR_CG     = 2 /* faster, but linear only to single precision, which CG bears and GMRES does not */
};

typedef struct r3mg_csr r3mg_csr;

/* Row i has the columns and values from starts[i] up to starts[i + 1], in any order, each once. */
typedef struct {
  int64_t       rows, entries;
  const void   *starts;      /* rows + 1 integers */
  const void   *columns;     /* entries integers */
  const double *values;      /* entries numbers */
  int32_t       index_bytes; /* the size of those integers: 4 or 8 */
  int32_t       base;        /* the first start, and the number of the first column: 0 or 1. Messages count from it too */
  int32_t       triangle;    /* if not 0, an entry off the diagonal stands for its mirror image too */
} r3mg_csr_matrix;

typedef struct {
  int32_t converged, iterations;
  double  residual; /* the true one, relative to the load */
} r3mg_csr_report;

/* Sets y to an operator times x or, unless `transposed` is 0, to its transpose times x. It returns 0, or
 * else the solve ends. It is called on the thread that solves, and must not throw or jump out. */
typedef int (*r3mg_csr_operator)(void *context, int32_t transposed, const double *x, double *y);

/* The cause and the cure of this thread's last error. The text lasts until its next one. */
const char *r3mg_csr_message(void);

int r3mg_csr_create(r3mg_csr **solver);
/* A null handle is no error here. */
int r3mg_csr_destroy(r3mg_csr *solver);

/* These are copied, and take effect at the next setup. A count of 0 or a null matrix forgets what was given. */

/* An option of docs/options.md without its prefix, such as "threads" and "4". */
int r3mg_csr_set_option(r3mg_csr *solver, const char *name, const char *value);
/* One point for each row or block of rows, as x0, y0, x1, y1, ... Points that have moved also reach the next update. */
int r3mg_csr_set_points(r3mg_csr *solver, int64_t count, int32_t dimension, const double *coordinates);
/* For a vector problem: each row's component, from 0 to 31; or else the number of interleaved ones. */
int r3mg_csr_set_components(r3mg_csr *solver, int64_t rows, const int32_t *components);
int r3mg_csr_set_block_size(r3mg_csr *solver, int32_t block_size);
/* Vectors of little energy, one after another. */
int r3mg_csr_set_near_null(r3mg_csr *solver, int64_t rows, int32_t count, const double *vectors);
/* Vectors that the matrix annihilates, likewise. As under PETSc's MatSetNullSpace(), they are kept out of
 * solutions, and taken out of the loads of a symmetric matrix. */
int r3mg_csr_set_null_space(r3mg_csr *solver, int64_t rows, int32_t count, const double *vectors);
/* For a saddle point: a definite matrix that is like its Schur complement, such as the pressures' mass over the
 * viscosity. It has a row for each one whose diagonal is zero or of the other sign. It is optional. */
int r3mg_csr_set_schur(r3mg_csr *solver, const r3mg_csr_matrix *matrix);
/* For edge elements: the discrete gradient, with a column for each node. The points are then the nodes'. Above the
 * lowest degree, also give the interpolation from nodal vector fields, whose columns go x0, y0, z0, x1, ... */
int r3mg_csr_set_gradient(r3mg_csr *solver, const r3mg_csr_matrix *matrix, int64_t columns);
int r3mg_csr_set_interpolation(r3mg_csr *solver, const r3mg_csr_matrix *matrix, int64_t columns);
/* Says whether each of the matrix's values and each entry of b and x is a real and an imaginary part, as a
 * double complex is. One triangle then stands for a symmetric matrix, and a transpose is conjugated. */
int r3mg_csr_set_complex(r3mg_csr *solver, int32_t is_complex);

/* Says whether the arrays of the matrix, b and x lie on a GPU, in all later calls. They are then used in place,
 * after the work that is in `stream`, a cudaStream_t, and each call returns when its own work is done. The matrix
 * must have base 0 and both triangles. Points and the other arrays above stay on the host. */
int r3mg_csr_set_device_arrays(r3mg_csr *solver, int32_t on_device, void *stream);

/* Builds the preconditioner. If that fails, an earlier one stays.
 * r3mg_csr_solve() reads the matrix's three arrays again, so for it they must stay as they are until
 * the next setup or update. A caller that only applies may free them at once. */
int r3mg_csr_setup(r3mg_csr *solver, const r3mg_csr_matrix *matrix);
/* Likewise for a new matrix on the same unknowns, keeping what still serves. If its values are at
 * fault, there is no preconditioner until a setup or update succeeds. */
int r3mg_csr_update(r3mg_csr *solver, const r3mg_csr_matrix *matrix);

/* In these three, b and x have `loads` vectors, one after another, and must not overlap. */

/* One cycle, for a Krylov method of your own. */
int r3mg_csr_apply(const r3mg_csr *solver, int64_t loads, const double *b, double *x, int32_t flags);
/* Solves from the x given, until each true residual is below atol; or until it is below rtol times its
 * load's norm, and the estimated relative error is below 10 rtol. `reports` is null, or has room for one for each load. */
int r3mg_csr_solve(const r3mg_csr *solver, int64_t loads, const double *b, double *x, double rtol, double atol, int32_t iterations, r3mg_csr_report *reports);
/* Likewise for another operator that the preconditioner suits: a matrix-free one, a shifted one, or a later
 * matrix. A null one stands for the matrix. `flags` is 0 or R3MG_CSR_TRANSPOSED. */
int r3mg_csr_solve_operator(const r3mg_csr *solver, r3mg_csr_operator multiply, void *context, int32_t flags, int64_t loads, const double *b, double *x, double rtol, double atol, int32_t iterations, r3mg_csr_report *reports);
/* The estimated relative error of each solution of this thread's last solve, which had this many loads. */
int r3mg_csr_estimated_errors(int64_t loads, double *errors);
/* Likewise, whether the setup or that solve has shown the matrix to be indefinite. */
int r3mg_csr_found_indefinite(int64_t loads, int32_t *flags);

/* What was measured and chosen, and the table of levels. The handle owns the text, until the next view. */
int r3mg_csr_view(r3mg_csr *solver, const char **text);

#ifdef __cplusplus
}
#endif

#endif
