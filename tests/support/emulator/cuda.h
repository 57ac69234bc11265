// The parts of CUDA C that the generated kernels use, defined for g++.
struct alignas(8) float2 { float x, y; };
struct alignas(16) double2 { double x, y; };
struct uint3 { unsigned x, y, z; };
extern "C" uint3 threadIdx, blockIdx;
extern "C" void wait_at(int barrier);

#define __global__
#define __launch_bounds__(threads, blocks)
#define __shared__ static __attribute__((section("shared")))
#define __syncthreads() wait_at(__LINE__)
#define isfinite __builtin_isfinite

// The linker defines these around the section, if the kernel has shared memory.
extern char __start_shared[] __attribute__((weak, visibility("hidden")));
extern char __stop_shared[] __attribute__((weak, visibility("hidden")));
extern "C" void fill_shared_with_nan() {
  __builtin_memset(__start_shared, 0xff, __stop_shared - __start_shared);
}
