// What all kernels share. The same text compiles as CUDA and, after emulation.h, as C++.
//
// No sum of reals uses atomics, so results repeat bit for bit. Every thread of a block reaches each
// barrier and each lane sum, whether or not it has work.
#ifdef __CUDACC__
#define KERNEL extern "C" __global__ void
#define UNROLL _Pragma("unroll 4")
#endif
#define THREAD ((i64)blockIdx.x * blockDim.x + threadIdx.x)
#define IN_BLOCK(k, count) for (int k = threadIdx.x; k < (count); k += blockDim.x)
// Each block takes one stretch of the items.
#define IN_STRETCH(k, count) \
  for (i64 k = (i64)(count) * blockIdx.x / gridDim.x + threadIdx.x, end = (i64)(count) * (blockIdx.x + 1) / gridDim.x; k < end; k += blockDim.x)
#define IN __restrict__
#define HELPER static __device__ inline

typedef long long i64;
typedef unsigned long long u64;

struct Add {
  template <class T> __device__ T operator()(T a, T b) const { return a + b; }
};

// The sum over each group of this many neighbouring threads, which is a power of two up to 32.
template <class T> HELPER T lane_sum(T sum, int lanes) {
  for (int step = lanes / 2; step; step /= 2) sum += __shfl_xor_sync(~0u, sum, step);
  return sum;
}

template <class T, class Join = Add> HELPER T block_reduce(T own, Join join = Join()) {
  __shared__ T partial[BLOCK];
  partial[threadIdx.x] = own;
  for (unsigned step = blockDim.x / 2; step; step /= 2) {
    __syncthreads();
    if (threadIdx.x < step) partial[threadIdx.x] = join(partial[threadIdx.x], partial[threadIdx.x + step]);
  }
  __syncthreads();
  T all = partial[0];
  __syncthreads();
  return all;
}

// The first of `count` ascending items that is not below `wanted`.
template <class T> HELPER int lower_bound(const T *items, int count, T wanted) {
  int low = 0;
  while (low < count) {
    int middle = low + (count - low) / 2;
    if (items[middle] < wanted) low = middle + 1;
    else count = middle;
  }
  return low;
}

HELPER u64 mix(u64 bits) {
  bits = (bits ^ bits >> 31) * 0x9E3779B97F4A7C15ull;
  bits = (bits ^ bits >> 29) * 0xBF58476D1CE4E5B9ull;
  return bits ^ bits >> 32;
}

// A fixed pseudo-random number in [-1, 1).
HELPER double noise(i64 index) { return (int)mix(index + 1) / 2147483648.0; }

// One row of a matrix of dense blocks, each `width` by `width`. The pattern is that of the blocks, and
// each row's values lie together. With a width of one, this is CSR.
struct Row {
  const int *blocks;
  i64 first;
  int length, width;

  __device__ Row(int row, int width, const int *starts, const int *columns) : width(width) {
    int own = width == 1 ? row : row / width, start = starts[own];
    blocks = columns + start, length = (starts[own + 1] - start) * width;
    first = (i64)start * width * width + (i64)(row - own * width) * length;
  }

  __device__ int column(int k) const { return width == 1 ? blocks[k] : blocks[k / width] * width + k % width; }
};
