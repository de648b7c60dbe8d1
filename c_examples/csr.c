/* Poisson's equation on a square grid, with no PETSc:  cc csr.c $(pkg-config --cflags --libs r3mg-csr) */
#include <r3mg_csr.h>
#include <stdio.h>
#include <stdlib.h>

static void check(int code)
{
  if (code == R3MG_CSR_SUCCESS) return;
  fprintf(stderr, "r3mg: %s\n", r3mg_csr_message());
  exit(1);
}

int main(int argc, char **argv)
{
  const int32_t side = argc > 1 ? atoi(argv[1]) : 300, rows = side * side;
  int32_t      *starts = calloc(rows + 1, sizeof *starts), *columns = calloc(rows, 5 * sizeof *columns), entries = 0;
  double       *values = calloc(rows, 5 * sizeof *values), *points = calloc(rows, 2 * sizeof *points);
  double       *b = calloc(rows, sizeof *b), *x = calloc(rows, sizeof *x);

  if (side < 1 || !starts || !columns || !values || !points || !b || !x) return fprintf(stderr, "give a side that fits in memory\n"), 1;
  for (int32_t row = 0; row < rows; row++) {
    const int32_t i = row % side, j = row / side;
    const int32_t near[] = {j > 0 ? row - side : -1, i > 0 ? row - 1 : -1, row, i + 1 < side ? row + 1 : -1, j + 1 < side ? row + side : -1};

    for (int k = 0; k < 5; k++)
      if (near[k] >= 0) columns[entries] = near[k], values[entries++] = near[k] == row ? 4 : -1;
    starts[row + 1] = entries, points[2 * row] = i, points[2 * row + 1] = j, b[row] = 1;
  }

  const r3mg_csr_matrix matrix = {.rows = rows, .entries = entries, .starts = starts, .columns = columns, .values = values, .index_bytes = sizeof *starts};
  r3mg_csr             *solver;
  r3mg_csr_report       report;
  const char           *view;

  check(r3mg_csr_create(&solver));
  check(r3mg_csr_set_points(solver, rows, 2, points));
  check(r3mg_csr_setup(solver, &matrix));
  check(r3mg_csr_solve(solver, 1, b, x, 1e-8, 0, 1000, &report));
  check(r3mg_csr_view(solver, &view));
  printf("%s\n%d iterations, relative residual %.1e\n", view, (int)report.iterations, report.residual);
  check(r3mg_csr_destroy(solver));
  free(starts), free(columns), free(values), free(points), free(b), free(x);
  return 0;
}
