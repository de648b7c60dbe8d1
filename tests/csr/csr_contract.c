/* What r3mg_csr.h promises. */
#include <math.h>
#include <r3mg_csr.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition) ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s; last message: %s\n", __LINE__, #condition, r3mg_csr_message()), exit(1)))
#define OK(call)                   EXPECT((call) == R3MG_CSR_SUCCESS)
#define REFUSED(call, code, words) EXPECT((call) == R3MG_CSR_##code && strstr(r3mg_csr_message(), words))

enum {
  SIDE  = 60,
  ROWS  = SIDE * SIDE,
  LOADS = 11
};

static int64_t wide[2][5 * ROWS];
static int32_t narrow[2][5 * ROWS];
static double  values[5 * ROWS], points[2 * ROWS], b[LOADS * ROWS], x[LOADS * ROWS];

/* A row's neighbours in the five-point Laplacian, in no order; -1 stands for none. */
static int neighbour(int row, int k)
{
  const int near[] = {row + SIDE < ROWS ? row + SIDE : -1, row, row % SIDE ? row - 1 : -1, row - SIDE, (row + 1) % SIDE ? row + 1 : -1};
  return near[k];
}

/* A `triangle` of 1 or -1 keeps the upper or the lower one. */
static r3mg_csr_matrix laplacian(int bytes, int base, int triangle, double factor)
{
  int entries = 0;
  for (int row = 0; row < ROWS; row++) {
    wide[0][row] = narrow[0][row] = base + entries;
    for (int k = 0; k < 5; k++) {
      const int column = neighbour(row, k);
      if (column < 0 || triangle * (column - row) < 0) continue;
      wide[1][entries] = narrow[1][entries] = base + column;
      values[entries++]                     = factor * (column == row ? 4 : -1);
    }
  }
  wide[0][ROWS] = narrow[0][ROWS] = base + entries;
  return (r3mg_csr_matrix){ROWS, entries, bytes == 4 ? (void *)narrow[0] : wide[0], bytes == 4 ? (void *)narrow[1] : wide[1], values, bytes, base, triangle};
}

/* Solves and checks each load. Returns the iterations of the first. */
static int solve(const r3mg_csr *solver, int loads, double factor)
{
  r3mg_csr_report reports[LOADS];

  memset(x, 0, sizeof x);
  OK(r3mg_csr_solve(solver, loads, b, x, 1e-8, 0, 100, reports));
  for (int load = 0; load < loads; load++) {
    double residual = 0, norm = 0;
    for (int row = 0; row < ROWS; row++) {
      double r = b[load * ROWS + row];
      norm += r * r;
      for (int k = 0; k < 5; k++)
        if (neighbour(row, k) >= 0) r -= factor * (k == 1 ? 4 : -1) * x[load * ROWS + neighbour(row, k)];
      residual += r * r;
    }
    EXPECT(reports[load].converged && reports[load].iterations <= 9 && residual <= 1e-16 * norm);
  }
  return reports[0].iterations;
}

static void every_form_is_the_same_matrix(r3mg_csr *solver)
{
  int first = 0;
  for (int form = 0; form < 12; form++) {
    const r3mg_csr_matrix matrix = laplacian(form % 2 ? 8 : 4, form / 2 % 2, form / 4 - 1, 1);
    OK(r3mg_csr_setup(solver, &matrix));
    const int iterations = solve(solver, form % 3 ? 1 : LOADS, 1);
    first                = form ? first : iterations;
    EXPECT(iterations > 1 && iterations == first);
  }
}

static void updates_and_applies(r3mg_csr *solver)
{
  const r3mg_csr_matrix matrix = laplacian(4, 0, 0, 8);
  const char           *view;

  OK(r3mg_csr_update(solver, &matrix));
  solve(solver, 1, 8);
  OK(r3mg_csr_apply(solver, 1, b, x + ROWS, 0));
  EXPECT(fabs(x[ROWS + ROWS / 2 + SIDE / 2] / x[ROWS / 2 + SIDE / 2] - 1) < 0.3);
  OK(r3mg_csr_view(solver, &view));
  EXPECT(strstr(view, "level"));
}

static void errors_leave_it_usable(r3mg_csr *solver)
{
  const r3mg_csr_matrix good = laplacian(8, 0, 0, 1);
  r3mg_csr_matrix       bad[8];
  r3mg_csr_report       report;

  OK(r3mg_csr_setup(solver, &good));
  for (int k = 0; k < 8; k++) bad[k] = good;
  bad[0].rows = -1, bad[1].entries--, bad[2].starts = NULL, bad[3].columns = NULL, bad[4].values = NULL, bad[5].index_bytes = 2, bad[6].base = 1, bad[7].rows = INT64_MAX;
  for (int k = 0; k < 8; k++) REFUSED(r3mg_csr_setup(solver, bad + k), BAD_INPUT, ": ");
  const int64_t kept = wide[1][7], outside[] = {-1, ROWS, kept + (1LL << 32)};
  for (int k = 0; k < 3; k++) wide[1][7] = outside[k], REFUSED(r3mg_csr_setup(solver, &good), BAD_INPUT, "column");
  wide[1][7] = kept;
  const double value = values[9];
  values[9]          = NAN, REFUSED(r3mg_csr_setup(solver, &good), BAD_VALUES, "finite");
  values[9]          = value;
  REFUSED(r3mg_csr_create(NULL), BAD_INPUT, "null");
  REFUSED(r3mg_csr_setup(NULL, &good), BAD_INPUT, "null");
  REFUSED(r3mg_csr_setup(solver, NULL), BAD_INPUT, "null");
  REFUSED(r3mg_csr_set_option(solver, NULL, "1"), BAD_INPUT, "null");
  REFUSED(r3mg_csr_set_option(solver, "cycle", "v"), BAD_INPUT, "cycle_type");
  REFUSED(r3mg_csr_set_points(solver, ROWS, 2, NULL), BAD_INPUT, "null");
  REFUSED(r3mg_csr_apply(solver, 1, NULL, x, 0), BAD_INPUT, "null");
  REFUSED(r3mg_csr_apply(solver, 1, x, x, 0), BAD_INPUT, "overlap");
  REFUSED(r3mg_csr_apply(solver, -1, b, x, 0), BAD_INPUT, "-1");
  REFUSED(r3mg_csr_view(solver, NULL), BAD_INPUT, "null");
  memset(x, 0, sizeof x);
  REFUSED(r3mg_csr_solve(solver, 1, b, x, 1e-8, 0, 2, &report), NOT_CONVERGED, "raise");
  EXPECT(!report.converged && report.iterations == 2);
  solve(solver, 1, 1);
}

/* The Laplacian plus a shift, with no matrix. It fails once its calls are used up. */
typedef struct {
  double shift;
  int    calls;
} Shifted;

static int multiply(void *context, int32_t transposed, const double *from, double *to)
{
  Shifted *shifted = context;

  (void)transposed;
  for (int row = 0; row < ROWS; row++) {
    to[row] = shifted->shift * from[row];
    for (int k = 0; k < 5; k++)
      if (neighbour(row, k) >= 0) to[row] += (k == 1 ? 4 : -1) * from[neighbour(row, k)];
  }
  return shifted->calls-- == 0;
}

static void solves_for_an_operator(r3mg_csr *solver)
{
  Shifted         shifted = {0.01, 100};
  r3mg_csr_report report;
  double          estimate, *exact = b + ROWS, *load = x + ROWS;

  multiply(&shifted, 0, exact, load);
  memset(x, 0, ROWS * sizeof *x);
  shifted.calls = 2;
  REFUSED(r3mg_csr_solve_operator(solver, multiply, &shifted, 0, 1, load, x, 1e-8, 0, 100, &report), OPERATOR_FAILED, "operator");
  OK(r3mg_csr_solve_operator(solver, multiply, &shifted, 0, 1, load, x, 1e-8, 0, 100, &report));
  OK(r3mg_csr_estimated_errors(1, &estimate));
  EXPECT(sizeof report == 16 && report.iterations <= 15 && estimate > 0 && estimate <= 1e-7);
  for (int row = 0; row < ROWS; row++) EXPECT(fabs(x[row] - exact[row]) < 1e-6);
}

static void messages_count_as_the_caller_does(r3mg_csr *solver)
{
  r3mg_csr_matrix matrix = laplacian(4, 1, 0, 1);

  values[1] = NAN; /* The diagonal of the first row. */
  REFUSED(r3mg_csr_setup(solver, &matrix), BAD_VALUES, "row 1 ");
  matrix.base = 0;
  REFUSED(r3mg_csr_setup(solver, &matrix), BAD_INPUT, "base");
  matrix             = laplacian(8, 0, 0, 1);
  matrix.index_bytes = 4;
  REFUSED(r3mg_csr_setup(solver, &matrix), BAD_INPUT, "index_bytes");
}

static void keeps_a_null_space_out(r3mg_csr *solver)
{
  const r3mg_csr_matrix matrix = laplacian(4, 0, 0, 1);
  double                sum    = 0;

  for (int row = 0; row < ROWS; row++)
    for (int at = narrow[0][row]; at < narrow[0][row + 1]; at++)
      if (narrow[1][at] == row) values[at] = narrow[0][row + 1] - narrow[0][row] - 1;
  OK(r3mg_csr_set_null_space(solver, ROWS, 1, b));
  OK(r3mg_csr_setup(solver, &matrix));
  memset(x, 0, sizeof x);
  OK(r3mg_csr_solve(solver, 1, b + ROWS, x, 1e-8, 0, 12, NULL));
  for (int row = 0; row < ROWS; row++) sum += x[row];
  EXPECT(x[0] != 0 && fabs(sum) < 1e-9);
}

/* The Laplacian plus i/100, whose solution for the load that it gives is known. */
static void solves_a_complex_system(r3mg_csr *solver)
{
  static double   pairs[5 * ROWS][2], load[ROWS][2];
  r3mg_csr_matrix matrix = laplacian(8, 1, 1, 1);
  Shifted         real   = {0, 100};

  for (int row = 0; row < ROWS; row++)
    for (int at = narrow[0][row] - 1; at < narrow[0][row + 1] - 1; at++) pairs[at][0] = values[at], pairs[at][1] = narrow[1][at] == row + 1 ? 0.01 : 0;
  multiply(&real, 0, b + ROWS, x);
  for (int row = 0; row < ROWS; row++) load[row][0] = x[row], load[row][1] = 0.01 * b[ROWS + row];
  matrix.values = *pairs;
  memset(x, 0, sizeof x);
  OK(r3mg_csr_set_complex(solver, 1));
  OK(r3mg_csr_setup(solver, &matrix));
  OK(r3mg_csr_set_complex(solver, 0));
  OK(r3mg_csr_solve(solver, 1, *load, x, 1e-8, 0, 25, NULL));
  for (int row = 0; row < ROWS; row++) EXPECT(hypot(x[2 * row] - b[ROWS + row], x[2 * row + 1]) < 1e-5);
}

static void goes_on_when_it_is_indefinite(r3mg_csr *solver)
{
  const r3mg_csr_matrix matrix  = laplacian(4, 0, 0, 1);
  Shifted               shifted = {-0.02, 100};
  int32_t               is_indefinite;

  OK(r3mg_csr_setup(solver, &matrix));
  for (int at = 0; at < matrix.entries; at++) values[at] += values[at] == 4 ? shifted.shift : 0;
  OK(r3mg_csr_update(solver, &matrix));
  multiply(&shifted, 0, b + ROWS, x + ROWS);
  memset(x, 0, ROWS * sizeof *x);
  OK(r3mg_csr_solve(solver, 1, x + ROWS, x, 1e-9, 0, 100, NULL));
  OK(r3mg_csr_found_indefinite(1, &is_indefinite));
  for (int row = 0; row < ROWS; row++) EXPECT(is_indefinite && fabs(x[row] - b[ROWS + row]) < 1e-5);
}

/* One cell of edge elements, whose gradient counts from 1. */
static void takes_a_gradient(void)
{
  const int32_t         starts[] = {1, 3, 5, 7, 9}, ends[] = {1, 2, 2, 3, 3, 4, 4, 1}, full[] = {0, 4, 8, 12, 16};
  const double          signs[] = {-1, 1, -1, 1, -1, 1, -1, 1}, corners[] = {0, 0, 1, 0, 1, 1, 0, 1}, load[] = {1, -1, 0, 0};
  const r3mg_csr_matrix gradient = {4, 8, starts, ends, signs, 4, 1, 0}, matrix = {4, 16, full, narrow[1], values, 4, 0, 0};
  r3mg_csr             *solver;
  const char           *view;

  for (int at = 0; at < 16; at++) narrow[1][at] = at % 4, values[at] = 1 + (at % 5 ? 0 : 1e-3);
  memset(x, 0, sizeof x);
  OK(r3mg_csr_create(&solver));
  REFUSED(r3mg_csr_set_gradient(solver, &gradient, 3), BAD_INPUT, "3 columns");
  OK(r3mg_csr_set_gradient(solver, &gradient, 4));
  OK(r3mg_csr_set_points(solver, 4, 2, corners));
  OK(r3mg_csr_setup(solver, &matrix));
  OK(r3mg_csr_solve(solver, 1, load, x, 1e-8, 0, 4, NULL));
  OK(r3mg_csr_view(solver, &view));
  EXPECT(fabs(x[0] - 1e3) < 1e-4 && strstr(view, "edge elements"));
  OK(r3mg_csr_set_interpolation(solver, &gradient, 4));
  REFUSED(r3mg_csr_setup(solver, &matrix), BAD_INPUT, "interpolation");
  OK(r3mg_csr_destroy(solver));
}

/* The emulated device takes the host's arrays as a GPU takes its own. */
static void uses_device_arrays_in_place(r3mg_csr *solver)
{
  const char *view;

  OK(r3mg_csr_set_option(solver, "device", "emulated"));
  OK(r3mg_csr_set_device_arrays(solver, 1, NULL));
  r3mg_csr_matrix matrix = laplacian(4, 1, 0, 1);
  REFUSED(r3mg_csr_setup(solver, &matrix), BAD_INPUT, "base 0");
  for (int bytes = 4; bytes <= 8; bytes += 4) {
    matrix = laplacian(bytes, 0, 0, 1);
    OK(r3mg_csr_setup(solver, &matrix));
    solve(solver, LOADS, 1);
    updates_and_applies(solver);
  }
  OK(r3mg_csr_view(solver, &view));
  EXPECT(strstr(view, "made on the device"));
  REFUSED(r3mg_csr_apply(solver, 1, b, NULL, 0), BAD_INPUT, "null");
  OK(r3mg_csr_set_device_arrays(solver, 0, NULL));
  OK(r3mg_csr_set_option(solver, "device", "auto"));
}

int main(void)
{
  r3mg_csr *solver;

  for (int k = 0; k < LOADS * ROWS; k++) b[k] = k < ROWS ? 1 : k / ROWS == 3 ? 0 : sin(0.1 * k * k);
  for (int row = 0; row < ROWS; row++) points[2 * row] = row % SIDE, points[2 * row + 1] = row / SIDE;
  OK(r3mg_csr_create(&solver));
  REFUSED(r3mg_csr_apply(solver, 1, b, x, 0), BAD_INPUT, "setup");
  OK(r3mg_csr_set_option(solver, "direct", "never"));
  OK(r3mg_csr_set_points(solver, ROWS, 2, points));
  every_form_is_the_same_matrix(solver);
  updates_and_applies(solver);
  errors_leave_it_usable(solver);
  solves_for_an_operator(solver);
  messages_count_as_the_caller_does(solver);
  solves_a_complex_system(solver);
  goes_on_when_it_is_indefinite(solver);
  takes_a_gradient();
  uses_device_arrays_in_place(solver);
  keeps_a_null_space_out(solver);
  OK(r3mg_csr_destroy(solver));
  OK(r3mg_csr_destroy(NULL));
  puts("all cases passed");
  return 0;
}
