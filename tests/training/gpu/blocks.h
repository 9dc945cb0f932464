/* What a CUDA source needs to run on a CPU. A block's threads take turns from barrier to barrier,
 * in rising or falling order, so a missing barrier changes the results. */

#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#define int64_t cuda_int64_t /* which is another type in the C library */
#define __CUDACC__
#define __global__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(threads)
#define __syncthreads() wait_at(__COUNTER__)

static struct {
    unsigned x;
} threadIdx, blockIdx;

enum { MOST_THREADS = 256, STACK_BYTES = 1 << 16, ENDED = -1 };
static jmp_buf scheduler, paused[MOST_THREADS];
static int waits_at[MOST_THREADS];
static void **arguments;
static void call_kernel(void **arguments);

static __attribute__((noinline)) void wait_at(int barrier) {
    waits_at[threadIdx.x] = barrier;
    if (!_setjmp(paused[threadIdx.x])) _longjmp(scheduler, 1);
}

static void run_thread() {
    call_kernel(arguments);
    wait_at(ENDED);
}

static __attribute__((noinline)) void take_turn(bool is_first) {
    static char stacks[MOST_THREADS][STACK_BYTES];
    static ucontext_t start;
    if (_setjmp(scheduler)) return;
    if (!is_first) _longjmp(paused[threadIdx.x], 1);
    getcontext(&start);
    start.uc_stack.ss_sp = stacks[threadIdx.x], start.uc_stack.ss_size = STACK_BYTES;
    makecontext(&start, run_thread, 0);
    setcontext(&start);
}

/* Returns 1 if the threads of a block wait at different barriers. */
extern "C" int launch(unsigned blocks, unsigned threads, void **given, int falling) {
    arguments = given;
    for (unsigned block = 0; block < blocks; block++) {
        blockIdx.x = falling ? blocks - 1 - block : block;
        for (bool is_first = true; is_first || waits_at[0] != ENDED; is_first = false) {
            for (unsigned k = 0; k < threads; k++) {
                threadIdx.x = falling ? threads - 1 - k : k;
                take_turn(is_first);
            }
            for (unsigned k = 0; k < threads; k++)
                if (waits_at[k] != waits_at[0]) return 1;
        }
    }
    return 0;
}
