// The Galerkin product. P has one dense block for each agglomerate, with `width` functions, so the coarse
// matrix is made of dense blocks too. `fine_width` is that of the finer matrix's blocks.

// A block for each agglomerate: the agglomerates that it touches, in a hash table of its own, which has
// -1 where it is empty. A table that fills up gets a larger size, and the host comes back with that.
KERNEL find_neighbours(int fine_width, int lanes, const int *IN starts, const int *IN columns, const int *IN owners, const int *IN member_starts,
                       const int *IN members, const int *IN table_starts, int *tables, int *sizes, int *counts) {
  const int own = blockIdx.x, size = table_starts[own + 1] - table_starts[own];
  int *table = tables + table_starts[own], added = 0, is_full = 0;
  // The rows of a finer block have the same columns and owners.
  for (i64 m = member_starts[own] + (i64)threadIdx.x / lanes * fine_width; m < member_starts[own + 1]; m += (i64)blockDim.x / lanes * fine_width) {
    const int block = members[m] / fine_width;
    for (i64 e = (i64)starts[block] + threadIdx.x % lanes; e < starts[block + 1] && !is_full; e += lanes) {
      const int other = owners[(i64)columns[e] * fine_width];
      int slot = (other * 2654435761u >> 8) & (size - 1), tries = 0;
      for (; other >= 0 && table[slot] != other && tries < size; tries++, slot = (slot + 1) & (size - 1)) {
        const int before = atomicCAS(table + slot, -1, other);
        added += before == -1;
        if (before == -1 || before == other) break;
      }
      is_full = tries == size;
    }
  }
  added = block_reduce(added), is_full = block_reduce(is_full);
  if (threadIdx.x == 0) counts[own] = added, sizes[own] = is_full ? saturated(4ll * size) : size;
}

// A block for each agglomerate: its table's entries, in ascending order.
KERNEL list_neighbours(const int *IN table_starts, const int *IN tables, const int *IN starts, int *columns) {
  const int own = blockIdx.x, size = table_starts[own + 1] - table_starts[own], *table = tables + table_starts[own];
  IN_BLOCK(slot, size) {
    if (table[slot] < 0) continue;
    int rank = 0;
    for (int other = 0; other < size; other++) rank += (unsigned)table[other] < (unsigned)table[slot];
    columns[starts[own] + rank] = table[slot];
  }
}

// A block for each agglomerate: its rows of sign P'AP. `width` threads form each row of AP in shared
// memory. They take as many neighbours, and then as many rows, at a time as there is room for.
KERNEL galerkin(int fine_width, int width, double sign, const int *IN starts, const int *IN columns, const double *IN values, const int *IN owners,
                const int *IN member_starts, const int *IN members, const double *IN functions, const int *IN coarse_starts, const int *IN coarse_columns,
                double *coarse) {
  __shared__ double product[GALERKIN_ROOM];
  const int own = blockIdx.x, all = coarse_starts[own + 1] - coarse_starts[own], last = member_starts[own + 1];
  for (int done = 0; done < all; done += GALERKIN_ROOM / width) {
    const int *others = coarse_columns + coarse_starts[own] + done;
    const int count = all - done < GALERKIN_ROOM / width ? all - done : GALERKIN_ROOM / width, length = count * width, most = GALERKIN_ROOM / length;
    for (i64 first = member_starts[own]; first < last; first += most) {
      const int rows = last - first < most ? last - first : most;
      IN_BLOCK(k, rows * length) product[k] = 0;
      __syncthreads();
      IN_BLOCK(k, rows * width) {
        const Row row(members[first + k / width], fine_width, starts, columns);
        const int function = k % width;
        double *sums = product + k / width * length + function;
        for (int e = 0, place = 0; e < row.length; e++) {
          const i64 column = row.column(e);
          const int other = owners[column];
          if (other < others[0] || other > others[count - 1]) continue;
          if (others[place] != other) place = lower_bound(others, count, other);
          sums[place * width] += values[row.first + e] * functions[column * width + function];
        }
      }
      __syncthreads();
      IN_BLOCK(k, width * length) {
        double sum = 0;
        for (int r = 0; r < rows; r++) sum += functions[(i64)members[first + r] * width + k / length] * product[r * length + k % length];
        coarse[((i64)coarse_starts[own] * width + (i64)(k / length) * all + done) * width + k % length] += sign * sum;
      }
      __syncthreads();
    }
  }
}

// Each function's squared length on the finest level at unit diagonal. Rounding in its energy goes by that.
// The finest level has a `scale`, and the others have `fine_lengths`.
KERNEL measure(int coarse_rows, int width, const int *IN member_starts, const int *IN members, const double *IN functions, const double *IN scale,
               const double *IN fine_lengths, double *lengths) {
  const i64 k = THREAD;
  if (k >= coarse_rows) return;
  double sum = 0;
  for (int m = member_starts[k / width]; m < member_starts[k / width + 1]; m++) {
    const double value = functions[(i64)members[m] * width + k % width] / (scale ? scale[members[m]] : 1);
    sum += value * value * (scale ? 1 : fine_lengths[members[m]]);
  }
  lengths[k] = sum;
}

// A thread for each agglomerate: the Cholesky factor U of its diagonal block, and the inverse of that,
// both zero to begin with. A function whose energy is lost in rounding gets a zero row and column.
KERNEL orthonormalise(int count, int width, double null_energy, const int *IN starts, const int *IN columns, const double *IN values,
                      const double *IN raw_lengths, double *factors, double *inverses, double *lengths, double *energies) {
  const i64 own = THREAD;
  if (own >= count) return;
  const int blocks = starts[own + 1] - starts[own], place = lower_bound(columns + starts[own], blocks, (int)own);
  const double *a = values + ((i64)starts[own] * width + place) * width, *raw = raw_lengths + own * width;
  double *u = factors + own * width * width, *t = inverses + own * width * width, least = 1;
  for (int i = 0; i < width; i++) {
    double length = raw[i];
    for (int j = i; j < width; j++) {
      double sum = a[(i64)i * blocks * width + j];
      for (int k = 0; k < i; k++) sum -= u[k * width + i] * u[k * width + j];
      u[i * width + j] = sum;
    }
    for (int j = 0; j < i; j++) {
      double sum = 0;
      for (int k = j; k < i; k++) sum -= t[j * width + k] * u[k * width + i];
      t[j * width + i] = sum, length += sum * sum * raw[j];
    }
    const double pivot = u[i * width + i], unit = pivot > null_energy * length ? 1 / sqrt(pivot) : 0;
    if (pivot < least * length) least = pivot / length;
    t[i * width + i] = 1, lengths[own * width + i] = length * unit * unit;
    for (int j = 0; j <= i; j++) t[j * width + i] *= unit;
    for (int j = i; j < width; j++) u[i * width + j] *= unit;
  }
  energies[own] = least;
}

// Multiplies a vector of `width` entries, `stride` apart, by the transpose of an upper triangular matrix.
HELPER void transform(int width, const double *triangle, double *x, i64 stride) {
  for (int i = width - 1; i >= 0; i--) {
    double sum = 0;
    for (int k = 0; k <= i; k++) sum += triangle[k * width + i] * x[k * stride];
    x[i * stride] = sum;
  }
}

// A block for each agglomerate: its rows in the basis whose diagonal blocks are identities.
KERNEL to_identity_blocks(int width, const int *IN starts, const int *IN columns, const double *IN inverses, double *values) {
  const i64 own = blockIdx.x, size = width * width;
  const int count = starts[own + 1] - starts[own], length = count * width;
  double *rows = values + starts[own] * size;
  IN_BLOCK(k, length) transform(width, inverses + own * size, rows + k, length);
  __syncthreads();
  IN_BLOCK(k, length) {
    const int other = columns[starts[own] + k % count];
    double *part = rows + (i64)k * width;
    transform(width, inverses + other * size, part, 1);
    for (int j = 0; j < width && other == own; j++) part[j] = j == k / count;
  }
}

// The next level's functions, written in that basis.
KERNEL rebase(int rows, int fine_width, int width, const double *IN factors, const double *IN raw, double *functions) {
  const i64 row = THREAD / width, first = row - row % fine_width;
  if (row >= rows) return;
  double sum = 0;
  for (int k = row - first; k < fine_width; k++) sum += factors[row * fine_width + k] * raw[(first + k) * width + THREAD % width];
  functions[THREAD] = sum;
}
