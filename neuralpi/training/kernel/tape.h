/* Runs a generated program forward and its adjoint backward, a vector of scenarios at a time.
 *
 * A tick is one stage of one sample. The tape keeps states only: going back, each tick is computed
 * again from its frame. A horizon of several segments keeps only the start of each, and fills the
 * tape again segment by segment.
 *
 * The runtime that includes this gives PROGRAM, RUN, `copy` and `clear`. */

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

INLINE void swap(vec **a, vec **b) {
    vec *first = *a;
    *a = *b;
    *b = first;
}

INLINE void count_ticks(Worker *w) {
    w->period = PROGRAM(w)->stages == 1 ? 1 : w->job.substeps + 2;
    w->ticks = w->job.steps * w->period;
    w->segments = (w->ticks + w->job.segment - 1) / w->job.segment;
}

/* Points the context at a tick of the segment that is on the tape, and returns its stage. */
INLINE int64_t go_to(Worker *w, int64_t tick, int64_t first) {
    const int64_t sample = w->period == 1 ? tick : tick / w->period;
    const int64_t within = tick - sample * w->period;
    w->c.row = w->job.rows + sample * PROGRAM(w)->row;
    w->c.frame = w->tape + (tick - first) * PROGRAM(w)->frame;
    return within == 0 ? 0 : within < w->period - 1 ? 1 : 2;
}

static int64_t end_of(const Worker *w, int64_t segment) {
    const int64_t end = (segment + 1) * w->job.segment;
    return end < w->ticks ? end : w->ticks;
}

/* Fills the tape from the segment's start, and leaves the context at the state after it. */
STAGE run_segment(Worker *w, int64_t segment) {
    const Program *p = PROGRAM(w);
    const vec *start = w->segment_starts + segment * (p->taped + p->carry);
    const int64_t first = segment * w->job.segment, end = end_of(w, segment);
    copy(w->tape, start, p->taped);
    copy(w->c.carry, start + p->taped, p->carry);
    for (int64_t tick = first; tick < end; tick++) {
        RUN(p->forward, go_to(w, tick, first), &w->c);
        swap(&w->c.carry, &w->c.carry_next);
    }
    w->c.frame += p->frame;
}

/* Lanes past the end of the batch repeat its last scenario. The last value of a scenario is the
 * weight of its loss, which is zero for those. */
STAGE run_forward(Worker *w, int64_t first) {
    const Program *p = PROGRAM(w);
    const Job *job = &w->job;
    const int64_t states = p->taped + p->carry;
    EACH(lane, LANES) {
        const int is_used = first + lane < job->batch;
        const real *values = job->scenarios + (is_used ? first + lane : job->batch - 1) * p->scenario;
        ACROSS(i, p->scenario) LANE(w->c.scenario[i], lane) = values[i];
        if (!is_used) LANE(w->c.scenario[p->scenario - 1], lane) = 0;
    }
    BARRIER;
    copy(w->segment_starts, w->c.scenario, states);
    EACH(segment, w->segments) {
        if (segment) {
            copy(w->segment_starts + segment * states, w->c.frame, p->taped);
            copy(w->segment_starts + segment * states + p->taped, w->c.carry, p->carry);
        }
        run_segment(w, segment);
    }
    clear(w->c.sums, p->sums);
    p->finish(&w->c);
    EACH(lane, job->batch - first < LANES ? job->batch - first : LANES)
        ACROSS(i, p->results)
            job->results[(first + lane) * p->results + i] = LANE(w->c.results[i], lane);
}

STAGE run_backward(Worker *w) {
    const Program *p = PROGRAM(w);
    const int64_t earliest = w->job.gradient_from * w->period;
    for (int64_t segment = w->segments - 1; segment >= earliest / w->job.segment; segment--) {
        const int64_t first = segment * w->job.segment;
        if (segment < w->segments - 1) run_segment(w, segment);
        for (int64_t tick = end_of(w, segment) - 1; tick >= first && tick >= earliest; tick--) {
            swap(&w->c.adjoint, &w->c.adjoint_next);
            RUN(p->backward, go_to(w, tick, first), &w->c);
        }
    }
    p->close(&w->c);
    ACROSS(i, p->plain_weights) EACH(lane, LANES) w->c.gradient[i] += LANE(w->c.sums[i], lane);
}
