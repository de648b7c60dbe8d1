// The caller's matrix: checking it, multiplying by it, and finding the rows that need no hierarchy.
// Where a kernel has `lanes`, so many threads share each row.

enum Kind { ZEROED, PENALISED, COUPLED };
// The order in which rows are solved. Layers of constraints follow.
enum Stage { ISOLATED, ACTIVE };

#define ROW_AND_LANE const i64 row = THREAD / lanes; const int lane = THREAD % lanes
#define IN_ROW(e) for (i64 e = row < rows ? (i64)starts[row] + lane : 0, end = row < rows ? starts[row + 1] : 0; e < end; e += lanes)

// An index that does not fit becomes negative.
KERNEL narrow(int count, const i64 *IN wide, int *indices) {
  if (THREAD < count) indices[THREAD] = (u64)wide[THREAD] > 0x7fffffff ? -1 : wide[THREAD];
}

// Each block's count of bad indices, its hash of the pattern, and its hash of every `stride`th value.
KERNEL check(int rows, int entries, int stride, const int *IN starts, const int *IN columns, const double *IN values, u64 *partial) {
  u64 faults = 0, pattern = 0, sampled = 0;
  IN_STRETCH(row, rows + 1) {
    faults += (row == 0 && starts[row] != 0) || (row == rows ? starts[row] != entries : starts[row] > starts[row + 1]);
    pattern += mix(~(row << 32 | (unsigned)starts[row]));
  }
  IN_STRETCH(e, entries) faults += (unsigned)columns[e] >= (unsigned)rows, pattern += mix(e << 32 | (unsigned)columns[e]);
  IN_STRETCH(k, entries / stride) sampled += mix(k + __double_as_longlong(values[k * stride]));
  faults = block_reduce(faults), pattern = block_reduce(pattern), sampled = block_reduce(sampled);
  if (threadIdx.x == 0) partial[3 * blockIdx.x] = faults, partial[3 * blockIdx.x + 1] = pattern, partial[3 * blockIdx.x + 2] = sampled;
}

KERNEL multiply(int rows, int lanes, const int *IN starts, const int *IN columns, const double *IN values, const double *IN x, double *y) {
  ROW_AND_LANE;
  double sum = 0;
  IN_ROW(e) sum += values[e] * x[columns[e]];
  sum = lane_sum(sum, lanes);
  if (row < rows && lane == 0) y[row] = sum;
}

// `order` has the entries by column.
KERNEL transpose(int rows, int entries, const int *IN order, const int *IN starts, const double *IN values, int *new_columns, double *new_values) {
  if (THREAD >= entries) return;
  new_columns[THREAD] = lower_bound(starts, rows + 1, order[THREAD] + 1) - 1, new_values[THREAD] = values[order[THREAD]];
}

KERNEL read_diagonal(int rows, int lanes, const int *IN starts, const int *IN columns, const double *IN values, double *diagonal, double *scale) {
  ROW_AND_LANE;
  double sum = 0;
  IN_ROW(e) if (columns[e] == row) sum += values[e];
  sum = lane_sum(sum, lanes);
  if (row < rows && lane == 0) diagonal[row] = sum, scale[row] = 1 / sqrt(fabs(sum));
}

// Couplings are measured at unit diagonal. A row with an entry that is not finite counts as coupled.
KERNEL classify(int rows, int lanes, double weak, const int *IN starts, const int *IN columns, const double *IN values, const double *IN scale, int *kinds,
                int *stages) {
  ROW_AND_LANE;
  double sum = 0;
  int count = 0;
  IN_ROW(e) {
    sum += 0 * values[e];
    if (columns[e] != row && values[e] != 0) sum += fabs(values[e]) * scale[row] * scale[columns[e]], count++;
  }
  sum = lane_sum(sum, lanes), count = lane_sum(count, lanes);
  if (row >= rows || lane) return;
  kinds[row] = !(sum <= weak) ? COUPLED : count ? PENALISED : ZEROED;
  stages[row] = kinds[row] == COUPLED ? ACTIVE : ISOLATED;
}

// Zeroes the scale of the rows that are not active, and gives those a reciprocal. In `diagonal` they become NaN.
KERNEL set_aside(int rows, const int *IN stages, double *diagonal, double *scale, double *reciprocals) {
  const i64 row = THREAD;
  if (row >= rows) return;
  reciprocals[row] = stages[row] == ACTIVE || diagonal[row] == 0 ? 0 : 1 / diagonal[row];
  if (stages[row] != ACTIVE) scale[row] = 0, diagonal[row] = sqrt(-1.0);
}

// Whether a row must wait for this column. A penalised row keeps its couplings, so ignoring both sides
// of them is what is symmetric.
HELPER bool is_substituted(i64 row, int column, double value, const int *kinds, const int *stages) {
  return value != 0 && stages[column] < stages[row] && (stages[row] > ACTIVE || kinds[column] == ZEROED);
}

// Counts those entries in each row. The skew is the row's part of g'(L - U)g, for a random g, at unit diagonal.
KERNEL survey_rows(int rows, int lanes, double weak, const int *IN starts, const int *IN columns, const double *IN values, const int *IN kinds,
                   const int *IN stages, const double *IN scale, const double *IN reciprocals, int *counts, double *skews) {
  ROW_AND_LANE;
  double skew = 0;
  int count = 0;
  IN_ROW(e) {
    const int column = columns[e];
    skew += ((column < row) - (column > row)) * scale[row] * values[e] * scale[column] * noise(column);
    if (stages[column] == stages[row]) continue;
    count += is_substituted(row, column, values[e], kinds, stages);
    // An equation that was only divided by a large number looks penalised, but its column is strong.
    if (kinds[column] == PENALISED) skew += fabs(scale[row] * values[e]) * sqrt(fabs(reciprocals[column])) > 2 * weak;
  }
  skew = lane_sum(skew, lanes), count = lane_sum(count, lanes);
  if (row < rows && lane == 0) skews[row] = skew * noise(row), counts[row] = count;
}

KERNEL copy_substituted(int rows, const int *IN starts, const int *IN columns, const double *IN values, const int *IN kinds, const int *IN stages,
                        const int *IN new_starts, int *new_columns, double *new_values) {
  const i64 row = THREAD;
  if (row >= rows) return;
  for (int e = starts[row], at = new_starts[row]; at < new_starts[row + 1]; e++)
    if (is_substituted(row, columns[e], values[e], kinds, stages)) new_columns[at] = columns[e], new_values[at++] = values[e];
}

// Solves the rows of one stage by their diagonal.
KERNEL divide(int rows, int stage, const int *IN stages, const double *IN reciprocals, const double *b, double *x) {
  if (THREAD < rows && stages[THREAD] == stage) x[THREAD] = reciprocals[THREAD] * b[THREAD];
}

// A random load on the active rows, which at unit diagonal has one size throughout.
KERNEL random_load(int rows, const double *IN scale, double *b) {
  if (THREAD < rows) b[THREAD] = scale[THREAD] == 0 ? 0 : noise(THREAD) / scale[THREAD];
}

KERNEL copy_strided(int count, int from_stride, const double *IN from, int to_stride, double *to) {
  if (THREAD < count) to[THREAD * to_stride] = from[THREAD * from_stride];
}
