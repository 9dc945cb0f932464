/* Follows a generated program in one source file. Each block runs its share of the scenarios, one
 * after another. The source defines SCRATCH, the numbers that a scenario needs besides its tape,
 * and SCRATCH_IS_SHARED, whether those fit the block's shared memory. */

#include "cuda/tables.h"

#define PROGRAM(w) (&program)
/* A constant index makes each a direct call. */
#define RUN(functions, k, c)                                      \
    do {                                                          \
        const int stage = (k);                                    \
        if (program.stages == 1 || stage == 0) (functions)[0](c); \
        else if (stage == 1) (functions)[1](c);                   \
        else (functions)[2](c);                                   \
    } while (0)

INLINE void copy(vec *to, const vec *from, int count) {
    ACROSS(i, count) to[i] = from[i];
    BARRIER;
}

INLINE void clear(vec *to, int count) {
    ACROSS(i, count) to[i] = 0;
    BARRIER;
}

#include "tape.h"

INLINE vec *take(vec **next, int64_t count) {
    *next += count;
    return *next - count;
}

static_assert(SCRATCH == program.work + program.scenario + 2 * program.carry +
                             2 * program.adjoint + program.sums + program.results,
              "rollout.py counts what is laid out below");

/* `memory` has `stride` numbers for each block. */
extern "C" __global__ void __launch_bounds__(THREADS)
work(const Job job, vec *memory, const int64_t stride, const int with_gradient) {
    Worker w;
    Context *c = &w.c;
    w.job = job;
    count_ticks(&w);
    c->shared = job.shared, c->weights = job.weights, c->index = job.index, c->tables = job.tables;
    c->gradient = job.gradients + blockIdx.x * job.gradient_size;

    vec *next = memory + blockIdx.x * stride;
    w.segment_starts = take(&next, w.segments * (program.taped + program.carry));
    w.tape = take(&next, (job.segment + 1) * program.frame);
#if SCRATCH_IS_SHARED
    __shared__ vec scratch[SCRATCH];
    next = scratch;
#endif
    c->work = take(&next, program.work);
    c->scenario = take(&next, program.scenario);
    c->carry = take(&next, program.carry), c->carry_next = take(&next, program.carry);
    c->adjoint = take(&next, program.adjoint), c->adjoint_next = take(&next, program.adjoint);
    c->sums = take(&next, program.sums);
    c->results = take(&next, program.results);

    for (int64_t scenario = blockIdx.x; scenario < job.batch; scenario += job.shares) {
        run_forward(&w, scenario);
        if (with_gradient) run_backward(&w);
    }
}
