/* Runs a generated program forward and its adjoint backward, a vector of scenarios at a time.
 *
 * A tick is one stage of one sample. The tape keeps states only: going back, each tick is computed
 * again from its frame. A horizon of several segments keeps only the start of each, and fills the
 * tape again segment by segment. */

#include <string.h>

#include "context.h"

#include "tables.h"

/* `structures.py` mirrors it field by field. */
typedef struct {
    const Program *program;
    const real *shared, *weights, *rows, *scenarios;
    const int32_t *index;
    const Table *tables;
    int64_t batch, steps, substeps, gradient_from, segment;
    /* Blocks of scenarios are dealt into shares, each with a gradient of its own, so that the sum
     * does not depend on which thread took which. */
    int64_t shares, next_share, gradient_size;
    double *results, *gradients;
} Job;

typedef struct {
    Job job;
    Program program;
    Context c;
    int64_t period, ticks, segments;
    vec *tape, *segment_starts;
} Worker;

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

INLINE void copy(vec *to, const vec *from, int64_t count) { memmove(to, from, count * sizeof(vec)); }

INLINE void swap(vec **a, vec **b) {
    vec *first = *a;
    *a = *b;
    *b = first;
}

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
    w->period = p->stages == 1 ? 1 : job->substeps + 2;
    w->ticks = job->steps * w->period;
    w->segments = (w->ticks + job->segment - 1) / job->segment;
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

/* Points the context at a tick of the segment that is on the tape, and returns its stage. */
INLINE int64_t go_to(Worker *w, int64_t tick, int64_t first) {
    const int64_t sample = w->period == 1 ? tick : tick / w->period;
    const int64_t within = tick - sample * w->period;
    w->c.row = w->job.rows + sample * w->program.row;
    w->c.frame = w->tape + (tick - first) * w->program.frame;
    return within == 0 ? 0 : within < w->period - 1 ? 1 : 2;
}

static int64_t end_of(const Worker *w, int64_t segment) {
    const int64_t end = (segment + 1) * w->job.segment;
    return end < w->ticks ? end : w->ticks;
}

/* Fills the tape from the segment's start, and leaves the context at the state after it. */
static void run_segment(Worker *w, int64_t segment) {
    const Program *p = &w->program;
    const vec *start = w->segment_starts + segment * (p->taped + p->carry);
    const int64_t first = segment * w->job.segment, end = end_of(w, segment);
    copy(w->tape, start, p->taped);
    copy(w->c.carry, start + p->taped, p->carry);
    for (int64_t tick = first; tick < end; tick++) {
        p->forward[go_to(w, tick, first)](&w->c);
        swap(&w->c.carry, &w->c.carry_next);
    }
    w->c.frame += p->frame;
}

/* Lanes past the end of the batch repeat its last scenario. The last value of a scenario is the
 * weight of its loss, which is zero for those. */
static void run_forward(Worker *w, int64_t first) {
    const Program *p = &w->program;
    const Job *job = &w->job;
    const int64_t states = p->taped + p->carry;
    EACH(lane, LANES) {
        const int is_used = first + lane < job->batch;
        const real *values = job->scenarios + (is_used ? first + lane : job->batch - 1) * p->scenario;
        EACH(i, p->scenario) w->c.scenario[i][lane] = values[i];
        if (!is_used) w->c.scenario[p->scenario - 1][lane] = 0;
    }
    copy(w->segment_starts, w->c.scenario, states);
    EACH(segment, w->segments) {
        if (segment) {
            copy(w->segment_starts + segment * states, w->c.frame, p->taped);
            copy(w->segment_starts + segment * states + p->taped, w->c.carry, p->carry);
        }
        run_segment(w, segment);
    }
    memset(w->c.sums, 0, p->sums * sizeof(vec));
    p->finish(&w->c);
    EACH(lane, job->batch - first < LANES ? job->batch - first : LANES)
        EACH(i, p->results) job->results[(first + lane) * p->results + i] = w->c.results[i][lane];
}

static void run_backward(Worker *w) {
    const Program *p = &w->program;
    const int64_t earliest = w->job.gradient_from * w->period;
    for (int64_t segment = w->segments - 1; segment >= earliest / w->job.segment; segment--) {
        const int64_t first = segment * w->job.segment;
        if (segment < w->segments - 1) run_segment(w, segment);
        for (int64_t tick = end_of(w, segment) - 1; tick >= first && tick >= earliest; tick--) {
            swap(&w->c.adjoint, &w->c.adjoint_next);
            p->backward[go_to(w, tick, first)](&w->c);
        }
    }
    p->close(&w->c);
    EACH(i, p->plain_weights) EACH(lane, LANES) w->c.gradient[i] += w->c.sums[i][lane];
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
