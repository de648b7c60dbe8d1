// Dense inverses, of the smoother's blocks and of the coarsest level, by the symmetric sweep operator.
// Sweeping on every pivot leaves the negated inverse. A null pivot gets a zero row and column.

// Entry (i, j) after a sweep on pivot k, from a copy of row k.
HELPER double swept(double value, int i, int j, int k, const double *row, double reciprocal) {
  if (i == k) return j == k ? -reciprocal : row[j] * reciprocal;
  return j == k ? row[i] * reciprocal : value - row[i] * row[j] * reciprocal;
}

// A block for each of the smoother's, whose members ascend and whose `inverses` are zero to begin with.
KERNEL invert_blocks(int width, double sign, double null_pivot, const int *IN starts, const int *IN columns, const double *IN values, const double *IN scale,
                     const int *IN block_starts, const int *IN block_members, const i64 *IN offsets, double *pivot_rows, double *inverses) {
  const int first = block_starts[blockIdx.x], size = block_starts[blockIdx.x + 1] - first, *members = block_members + first;
  double *a = inverses + offsets[blockIdx.x], *copy = pivot_rows + first;
  IN_BLOCK(i, size) {
    const Row row(members[i], width, starts, columns);
    for (int e = 0; e < row.length; e++) {
      const int column = row.column(e), j = lower_bound(members, size, column);
      if (j < size && members[j] == column) a[i * size + j] += values[row.first + e] * (scale ? sign * scale[members[i]] * scale[column] : 1);
    }
  }
  for (int k = 0; k < size; k++) {
    __syncthreads();
    IN_BLOCK(j, size) copy[j] = a[k * size + j];
    __syncthreads();
    const double reciprocal = copy[k] > null_pivot ? 1 / copy[k] : 0;
    IN_BLOCK(j, size)
      for (int i = 0; i < size; i++) a[i * size + j] = swept(a[i * size + j], i, j, k, copy, reciprocal);
  }
}

// `dense` is zero to begin with. A row that is left out gets a one on the diagonal.
KERNEL to_dense(int rows, int width, double sign, const int *IN starts, const int *IN columns, const double *IN values, const double *IN scale, double *dense) {
  const i64 i = THREAD;
  if (i >= rows) return;
  const Row row(i, width, starts, columns);
  for (int e = 0; e < row.length; e++) dense[i * rows + row.column(e)] += values[row.first + e] * (scale ? sign * scale[i] * scale[row.column(e)] : 1);
  if (scale && scale[i] == 0) dense[i * rows + i] = 1;
}

// One block: copies row k, and puts the pivot's reciprocal after it. The pivot is the energy of a vector
// whose coefficients are the row's swept entries, so it is judged against that vector's length.
KERNEL choose_pivot(int rows, int k, double null_energy, const double *IN dense, const double *IN lengths, double *copy, double *energies) {
  const double *row = dense + (i64)k * rows;
  double length = 0;
  IN_BLOCK(j, rows) copy[j] = row[j], length += (j < k ? row[j] * row[j] : j == k) * (lengths ? lengths[j] : 1);
  length = block_reduce(length);
  if (threadIdx.x == 0) energies[k] = length == 0 ? 1 : row[k] / length, copy[rows] = energies[k] > null_energy ? 1 / row[k] : 0;
}

// A block for each row.
KERNEL sweep(int rows, int k, const double *IN copy, double *dense) {
  const int i = blockIdx.x;
  double *row = dense + (i64)i * rows;
  IN_BLOCK(j, rows) row[j] = swept(row[j], i, j, k, copy, copy[rows]);
}
