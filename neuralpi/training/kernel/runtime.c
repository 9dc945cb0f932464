/* Runs a generated program on a CPU's threads. */

#include <string.h>

#include "context.h"

#include "tables.h"

#define PROGRAM(w) (&(w)->program)
#define RUN(stages, k, c) (stages)[k](c)

INLINE void copy(vec *to, const vec *from, int64_t count) { memmove(to, from, count * sizeof(vec)); }
INLINE void clear(vec *to, int64_t count) { memset(to, 0, count * sizeof(vec)); }

#include "tape.h"

/* Adjoints decay into subnormal numbers, on which x86 is many times slower. */
#if defined(__x86_64__)
INLINE unsigned flush_subnormals(void) {
    unsigned before = __builtin_ia32_stmxcsr();
    __builtin_ia32_ldmxcsr(before | 0x8040);
    return before;
}
INLINE void restore_subnormals(unsigned before) { __builtin_ia32_ldmxcsr(before); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned before) { (void)before; }
#endif

static vec *take(uintptr_t *next, int64_t vectors) {
    uintptr_t start = *next;
    *next += vectors * sizeof(vec);
    return (vec *)start;
}

/* Points a worker at memory from `start` on, and returns where that ends. */
static uintptr_t set_up(Worker *w, const Job *job, uintptr_t start) {
    const Program *p = job->program;
    uintptr_t next = (start + sizeof(vec) - 1) / sizeof(vec) * sizeof(vec);
    Context *c = &w->c;
    *w = (Worker){*job, *p, {job->shared, job->weights, job->rows, job->index, job->tables}};
    count_ticks(w);
    c->search = search, c->pick = pick;
    c->add_gradient = add_gradient, c->close_gradient = close_gradient;
    c->work = take(&next, p->work);
    c->scenario = take(&next, p->scenario);
    c->carry = take(&next, p->carry), c->carry_next = take(&next, p->carry);
    c->adjoint = take(&next, p->adjoint), c->adjoint_next = take(&next, p->adjoint);
    c->sums = take(&next, p->sums);
    c->results = take(&next, p->results);
    w->segment_starts = take(&next, w->segments * (p->taped + p->carry));
    w->tape = take(&next, (job->segment + 1) * p->frame);
    return next;
}

EXPORTED int64_t lanes(void) { return LANES; }

EXPORTED int64_t work_bytes(const Job *job) {
    Worker unused;
    return set_up(&unused, job, 0) + sizeof(vec);
}

/* Takes shares until none is left. Any number of threads may call it, each with its own memory. */
EXPORTED void work(Job *job, void *memory, int with_gradient) {
    const unsigned mode = flush_subnormals();
    Worker w;
    set_up(&w, job, (uintptr_t)memory);
    int64_t share;
    while ((share = __atomic_fetch_add(&job->next_share, 1, __ATOMIC_RELAXED)) < w.job.shares) {
        w.c.gradient = w.job.gradients + share * w.job.gradient_size;
        for (int64_t first = share * LANES; first < w.job.batch; first += w.job.shares * LANES) {
            run_forward(&w, first);
            if (with_gradient) run_backward(&w);
        }
    }
    restore_subnormals(mode);
}
