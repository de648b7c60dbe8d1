// Reductions, prefix sums and sorting.

struct Least {
  __device__ double operator()(double a, double b) const { return fmin(a, b); }
};

// Each block's sum, least and greatest of x, times `weights` unless those are null. Only the sum sees a NaN.
KERNEL summarise(int count, int stride, const double *IN x, const double *IN weights, double *partial) {
  double sum = 0, least = 1.7976931348623157e308, negated = least;
  IN_STRETCH(k, count) {
    double value = x[k * stride] * (weights ? weights[k] : 1);
    sum += value, least = value < least ? value : least, negated = -value < negated ? -value : negated;
  }
  sum = block_reduce(sum), least = block_reduce(least, Least()), negated = block_reduce(negated, Least());
  if (threadIdx.x == 0) partial[3 * blockIdx.x] = sum, partial[3 * blockIdx.x + 1] = least, partial[3 * blockIdx.x + 2] = -negated;
}

// Prefix sums stop at the largest integer, by which the host knows of an overflow.
HELPER int saturated(i64 sum) { return sum < 0x7fffffff ? sum : 0x7fffffff; }

// A thread for each chunk, in this and the next three.
KERNEL sum_chunks(int count, int chunk, const int *IN items, int *sums) {
  i64 sum = 0, first = THREAD * chunk;
  if (first >= count) return;
  for (i64 k = first; k < first + chunk && k < count; k++) sum += items[k];
  sums[THREAD] = saturated(sum);
}

KERNEL scan_chunks(int count, int chunk, const int *IN before, int *items) {
  i64 first = THREAD * chunk;
  if (first >= count) return;
  i64 sum = before ? before[THREAD] : 0;
  for (i64 k = first; k < first + chunk && k < count; k++) {
    int item = items[k];
    items[k] = saturated(sum), sum += item;
  }
}

// A pass of a radix sort, on the four bits from `shift` on.
KERNEL count_digits(int count, int chunk, int shift, const u64 *IN keys, int *counts) {
  i64 first = THREAD * chunk, chunks = ((i64)count + chunk - 1) / chunk;
  if (first >= count) return;
  int own[16] = {};
  for (i64 k = first; k < first + chunk && k < count; k++) own[keys[k] >> shift & 15]++;
  for (int digit = 0; digit < 16; digit++) counts[digit * chunks + THREAD] = own[digit];
}

// Null `items` stand for 0, 1, 2 and so on.
KERNEL move_by_digit(int count, int chunk, int shift, const int *IN places, const u64 *IN keys, const int *IN items, u64 *moved_keys, int *moved_items) {
  i64 first = THREAD * chunk, chunks = ((i64)count + chunk - 1) / chunk;
  if (first >= count) return;
  int next[16];
  for (int digit = 0; digit < 16; digit++) next[digit] = places[digit * chunks + THREAD];
  for (i64 k = first; k < first + chunk && k < count; k++) {
    int place = next[keys[k] >> shift & 15]++;
    moved_keys[place] = keys[k], moved_items[place] = items ? items[k] : k;
  }
}

// Items with a negative label go last.
KERNEL label_keys(int count, int groups, const int *IN labels, u64 *keys) {
  if (THREAD < count) keys[THREAD] = labels[THREAD] < 0 ? groups : labels[THREAD];
}

KERNEL group_starts(int count, int groups, const u64 *IN keys, int *starts) {
  if (THREAD <= groups) starts[THREAD] = lower_bound(keys, count, (u64)THREAD);
}

KERNEL fill(int count, int value, int *items) {
  if (THREAD < count) items[THREAD] = value;
}

KERNEL count_differences(int count, const int *IN a, const int *IN b, double *partial) {
  int sum = 0;
  IN_STRETCH(k, count) sum += a[k] != b[k];
  sum = block_reduce(sum);
  if (threadIdx.x == 0) partial[blockIdx.x] = sum;
}
