// The cycle, and arithmetic on vectors. Matrices are of type STORED, and vectors of type REAL.

KERNEL round_all(i64 count, double factor, const double *IN values, STORED *rounded) {
  if (THREAD < count) rounded[THREAD] = factor * values[THREAD];
}

KERNEL to_unit_diagonal(int rows, int lanes, double sign, const int *IN starts, const int *IN columns, const double *IN values, const double *IN scale,
                        STORED *scaled) {
  const i64 row = THREAD / lanes;
  if (row >= rows) return;
  for (i64 e = starts[row] + THREAD % lanes; e < starts[row + 1]; e += lanes) scaled[e] = sign * scale[row] * values[e] * scale[columns[e]];
}

// The functions in the coarse level's orthonormal basis, for the rows of this one at unit diagonal.
KERNEL to_prolongation(int rows, int width, const int *IN owners, const double *IN functions, const double *IN inverses, const double *IN scale, STORED *p) {
  const i64 row = THREAD / width;
  if (row >= rows) return;
  const int function = THREAD % width, owner = owners[row];
  double sum = 0;
  for (int k = 0; k <= function && owner >= 0; k++) sum += functions[row * width + k] * inverses[((i64)owner * width + k) * width + function];
  p[THREAD] = scale && owner >= 0 ? sum / scale[row] : sum;
}

// A term whose factor is zero is not read, since its vector may be unset.
HELPER REAL term(double factor, const REAL *x, i64 row) { return factor == 0 ? 0 : (REAL)factor * x[row]; }

// out = of_x x + of_out out + of_b b + of_product A x: a Chebyshev step, a residual or a product.
KERNEL step(int rows, int width, int lanes, const int *IN starts, const int *IN columns, const STORED *IN values, const REAL *IN x, const REAL *IN b,
            double of_x, double of_out, double of_b, double of_product, REAL *out) {
  const i64 i = THREAD / lanes;
  const int lane = THREAD % lanes;
  REAL sum = 0;
  if (i < rows && of_product != 0) {
    const Row row(i, width, starts, columns);
    const STORED *own = values + row.first;
    if (width == 1) {
      UNROLL
      for (int e = lane; e < row.length; e += lanes) sum += own[e] * x[row.blocks[e]];
    } else {
      // Stepping from block to block spares a division for each entry.
      const int blocks = lanes / width, within = lanes % width;
      for (int e = lane, block = lane / width, k = lane % width; e < row.length; e += lanes) {
        sum += own[e] * x[row.blocks[block] * width + k];
        block += blocks, k += within;
        if (k >= width) block++, k -= width;
      }
    }
  }
  sum = lane_sum(sum, lanes);
  if (i < rows && lane == 0) out[i] = term(of_x, x, i) + term(of_out, out, i) + term(of_b, b, i) + (REAL)of_product * sum;
}

// Likewise with B r for the product, where B is the sum of the blocks' inverses. Each row gathers from
// its places in the blocks, so those may overlap.
KERNEL step_by_blocks(int rows, int lanes, const int *IN place_starts, const int *IN places, const int *IN block_of, const int *IN block_starts,
                      const int *IN members, const i64 *IN offsets, const STORED *IN inverses, const REAL *IN r, const REAL *IN x, double of_x, double of_out,
                      double of_product, REAL *out) {
  const i64 i = THREAD / lanes;
  const int lane = THREAD % lanes;
  REAL sum = 0;
  if (i < rows)
    for (int at = place_starts[i]; at < place_starts[i + 1]; at++) {
      const int block = block_of[places[at]], first = block_starts[block], size = block_starts[block + 1] - first;
      const STORED *own = inverses + offsets[block] + (places[at] - first) * size;
      for (int j = lane; j < size; j += lanes) sum += own[j] * r[members[first + j]];
    }
  sum = lane_sum(sum, lanes);
  if (i < rows && lane == 0) out[i] = term(of_x, x, i) + term(of_out, out, i) + (REAL)of_product * sum;
}

KERNEL restrict_to(int coarse_rows, int width, int lanes, const int *IN member_starts, const int *IN members, const STORED *IN p, const REAL *IN r,
                   REAL *coarse) {
  const i64 k = THREAD / lanes;
  const int lane = THREAD % lanes, own = k / width, function = k % width;
  REAL sum = 0;
  if (k < coarse_rows)
    for (i64 m = (i64)member_starts[own] + lane; m < member_starts[own + 1]; m += lanes) sum += p[(i64)members[m] * width + function] * r[members[m]];
  sum = lane_sum(sum, lanes);
  if (k < coarse_rows && lane == 0) coarse[k] = sum;
}

KERNEL prolong(int rows, int width, double weight, const int *IN owners, const STORED *IN p, const REAL *IN coarse, REAL *x) {
  const i64 row = THREAD;
  if (row >= rows || owners[row] < 0) return;
  REAL sum = 0;
  for (int k = 0; k < width; k++) sum += p[row * width + k] * coarse[owners[row] * width + k];
  x[row] += (REAL)weight * sum;
}

KERNEL load(int rows, double factor, const double *IN scale, const double *IN b, REAL *scaled) {
  if (THREAD < rows) scaled[THREAD] = scale[THREAD] * b[THREAD] * factor;
}

// Rows that are not active stay as they are.
KERNEL store(int rows, double factor, const double *IN scale, const REAL *IN scaled, double *x) {
  if (THREAD < rows && scale[THREAD] != 0) x[THREAD] = scaled[THREAD] * factor * scale[THREAD];
}

// y = own y + factor x.
KERNEL blend(int count, double own, REAL *y, double factor, const REAL *x) {
  if (THREAD < count) y[THREAD] = term(own, y, THREAD) + term(factor, x, THREAD);
}

// Each block's part.
KERNEL dot(int count, const REAL *IN a, const REAL *IN b, double *partial) {
  double sum = 0;
  IN_STRETCH(k, count) sum += (double)a[k] * b[k];
  sum = block_reduce(sum);
  if (threadIdx.x == 0) partial[blockIdx.x] = sum;
}

KERNEL randomise(int count, REAL *x) {
  if (THREAD < count) x[THREAD] = noise(THREAD);
}
