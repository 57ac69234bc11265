// Runs a grid, one thread block at a time. Each thread is a fibre that runs alone until its next
// barrier. The threads take turns forwards or backwards, so a kernel that lacks a barrier reads
// stale shared memory in at least one of the two orders.
#include <ucontext.h>

struct uint3 { unsigned x, y, z; };
enum { MAX_THREADS = 1024, STACK_BYTES = 1 << 18, FINISHED = -1 };

static ucontext_t scheduler, fibres[MAX_THREADS];
static char stacks[MAX_THREADS][STACK_BYTES];
static int waiting_at[MAX_THREADS], current;
static void (*kernel)(void**);
static void** arguments;

static void run_thread() {
  kernel(arguments);
  waiting_at[current] = FINISHED;
}

extern "C" {
uint3 threadIdx, blockIdx;

void wait_at(int barrier) {
  waiting_at[current] = barrier;
  swapcontext(&fibres[current], &scheduler);
}

// Returns 1 if the threads of a thread block do not all meet at the same barriers.
int launch(void (*entry)(void**), void (*fill_shared_with_nan)(), void** values, unsigned blocks,
           unsigned width, unsigned height, int backwards) {
  kernel = entry;
  arguments = values;
  const int threads = width * height;
  for (unsigned block = 0; block < blocks; ++block) {
    blockIdx = {backwards ? blocks - 1 - block : block, 0, 0};
    fill_shared_with_nan();
    for (int t = 0; t < threads; ++t) {
      getcontext(&fibres[t]);
      fibres[t].uc_stack = {stacks[t], 0, STACK_BYTES};
      fibres[t].uc_link = &scheduler;
      makecontext(&fibres[t], run_thread, 0);
    }
    do {
      for (int turn = 0; turn < threads; ++turn) {
        current = backwards ? threads - 1 - turn : turn;
        threadIdx = {current % width, current / width, 0};
        swapcontext(&scheduler, &fibres[current]);
      }
      for (int t = 1; t < threads; ++t)
        if (waiting_at[t] != waiting_at[0]) return 1;
    } while (waiting_at[0] != FINISHED);
  }
  return 0;
}
}
