// Boxes as runs of sorted Morton keys, and the polynomials on them.
//
// A frame is a box's middle and half width along each axis. A box has `monomials` functions for each
// component, one component after another. `powers` has each monomial's power along each axis.

// Rows that are not active get the one key above all others.
KERNEL morton_keys(int rows, int rows_per_point, int dimension, int bits, const double *IN points, const double *IN corner, double side, const int *IN stages,
                   u64 *keys) {
  const i64 row = THREAD;
  if (row >= rows) return;
  u64 key = 0;
  for (int axis = 0; axis < dimension; axis++) {
    const u64 cell = (points[row / rows_per_point * dimension + axis] - corner[axis]) / side * (1ull << bits);
    for (int bit = 0; bit < bits; bit++) key |= (cell >> bit & 1) << (bit * dimension + dimension - 1 - axis);
  }
  keys[row] = stages[row] == ACTIVE ? key : 1ull << bits * dimension;
}

// A box is halved while it has more than `size` of the keys. Marks each box's first.
KERNEL cut(int count, int size, const u64 *IN keys, int *is_first) {
  const i64 i = THREAD;
  if (i >= count) return;
  int crowded = -1;
  for (i64 k = i > size ? i - size : 0; k <= i && k + size < count; k++) {
    const int shared = __clzll(keys[k] ^ keys[k + size]);
    crowded = shared > crowded ? shared : crowded;
  }
  is_first[i] = i == 0 || (keys[i - 1] != keys[i] && __clzll(keys[i - 1] ^ keys[i]) <= crowded);
}

// `before` counts the boxes that start before each key. A key stands for `width` rows, at its place in `order` if there is one.
KERNEL assign(int count, int width, const int *IN before, const int *IN order, const u64 *IN keys, int *owners, u64 *box_keys) {
  const i64 i = THREAD;
  if (i >= count) return;
  const int box = before[i + 1] - 1;
  for (int k = 0; k < width; k++) owners[(order ? order[i] : i) * width + k] = box;
  if (before[i] == box) box_keys[box] = keys[i];
}

// Members are rows, of which each `width` share a point or, if there are `halves`, a smaller box.
KERNEL enclose(int boxes, int dimension, int width, double least_half, const int *IN starts, const int *IN members, const double *IN middles,
               const double *IN halves, double *box_middles, double *box_halves) {
  const i64 k = THREAD, box = k / dimension;
  if (box >= boxes) return;
  double low = 1.7976931348623157e308, high = -low;
  for (int m = starts[box]; m < starts[box + 1]; m++) {
    const i64 at = (i64)(members[m] / width) * dimension + k % dimension;
    const double half = halves ? halves[at] : 0;
    low = fmin(low, middles[at] - half), high = fmax(high, middles[at] + half);
  }
  box_middles[k] = (low + high) / 2, box_halves[k] = fmax((high - low) / 2, least_half);
}

// The functions of each row's box, at its point. Without `components`, those of a point's rows count up.
KERNEL evaluate(int rows, int rows_per_point, int dimension, int monomials, int width, const int *IN powers, const int *IN components, const int *IN owners,
                const double *IN points, const double *IN middles, const double *IN halves, double *functions) {
  const i64 row = THREAD / width;
  if (row >= rows) return;
  const int function = THREAD % width, box = owners[row];
  double value = box >= 0 && function / monomials == (components ? components[row] : row % rows_per_point);
  for (int axis = 0; axis < dimension && value != 0; axis++) {
    const i64 at = (i64)box * dimension + axis;
    for (int p = 0; p < powers[function % monomials * dimension + axis]; p++) value *= (points[row / rows_per_point * dimension + axis] - middles[at]) / halves[at];
  }
  functions[THREAD] = value;
}

// The functions of each box's parent, as sums of the box's own, by the binomial theorem.
KERNEL expand(int rows, int dimension, int monomials, int width, const int *IN powers, const int *IN owners, const double *IN own_middles,
              const double *IN own_halves, const double *IN middles, const double *IN halves, double *functions) {
  const i64 row = THREAD / width;
  if (row >= rows) return;
  const int function = THREAD % width, own_function = row % width;
  double value = function / monomials == own_function / monomials;
  for (int axis = 0; axis < dimension; axis++) {
    const int outer = powers[function % monomials * dimension + axis], inner = powers[own_function % monomials * dimension + axis];
    const i64 own = row / width * dimension + axis, parent = (i64)owners[row] * dimension + axis;
    if (inner > outer) value = 0;
    for (int p = 0; p < outer; p++) value *= (p < inner ? own_halves[own] * (outer - p) / (p + 1) : own_middles[own] - middles[parent]) / halves[parent];
  }
  functions[THREAD] = value;
}
