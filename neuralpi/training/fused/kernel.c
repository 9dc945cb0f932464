/* The closed loop forward and its adjoint backward, for one vector of scenarios at a time.
 *
 * The tape keeps states only: going back, each sample is computed again from its state. A horizon
 * of several segments keeps only the start of each, and fills the tape again segment by segment.
 * The compiler's command line sets REAL and REAL_BYTES. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#include "problem.h"

#include "lanes.h"

#include "functions.h"
#include "work.h"

#include "law.h"
#include "loss.h"
#include "network.h"

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

/* Lanes past the end of the batch repeat its last scenario, with a weight of zero. */
static void start_block(const Problem *q, Work *k, int64_t first) {
    const int64_t n = q->nodes;
    vec *frame = k->tape;
    memset(frame, 0, frame_size(q) * sizeof(vec));
    EACH(lane, LANES) {
        int64_t scenario = first + lane < q->batch ? first + lane : q->batch - 1;
        const real *y = q->initial_output ? q->initial_output + scenario * n : q->rest_output;
        k->loss_weight[lane] = first + lane < q->batch ? 1.0 / q->batch : 0;
        EACH(i, n) {
            k->load[i][lane] = q->load[scenario * n + i];
            frame[i][lane] = y[i];
        }
    }
    EACH(i, n) {
        frame[ANGLE * n + i] = all(q->angle[i]);
        k->peak[i] = all(0);
        k->peak_sample[i] = (ivec){0} - 1;
    }
    EACH(age, q->delay) memcpy(frame + (IN_TRANSIT + 2 * age) * n, frame, 2 * n * sizeof(vec));
    k->cost = k->shortfall = k->unrest = all(0);
}

static int64_t samples_in(const Problem *q, int64_t segment) {
    int64_t left = q->steps - segment * q->segment;
    return left < q->segment ? left : q->segment;
}

/* Fills the tape from its first frame. */
static void run_segment(const Problem *q, Work *k, int64_t segment, int charging) {
    EACH(j, samples_in(q, segment)) {
        vec *now = k->tape + j * frame_size(q), *next = now + frame_size(q);
        control(q, k, now, next);
        move_plant(q, k, now, next, segment * q->segment + j);
        if (charging) charge(q, k, now, next, segment * q->segment + j);
    }
}

static void run_segment_back(const Problem *q, Work *k, int64_t segment) {
    for (int64_t j = samples_in(q, segment) - 1; j >= 0; j--) {
        vec *now = k->tape + j * frame_size(q), *next = now + frame_size(q);
        int64_t sample = segment * q->segment + j;
        if (sample < q->gradient_from) return;
        control(q, k, now, next);
        charge_back(q, k, now, next, sample);
        move_plant_back(q, k, now);
        movement_back(q, k, now, next, sample);
        control_back(q, k, now);
    }
}

static void run_forward(const Problem *q, Work *k, int64_t first) {
    const int64_t size = frame_size(q);
    start_block(q, k, first);
    EACH(segment, segment_count(q)) {
        if (segment) memcpy(k->tape, k->tape + q->segment * size, size * sizeof(vec));
        memcpy(k->segment_starts + segment * size, k->tape, size * sizeof(vec));
        run_segment(q, k, segment, 1);
    }
    EACH(i, q->nodes) k->cost += (real)q->peak * k->peak[i];
    k->rest_weight = k->loss_weight / (1 + k->unrest);
    EACH(lane, q->batch - first < LANES ? q->batch - first : LANES) {
        q->cost[first + lane] = k->cost[lane];
        q->loss[first + lane] =
            k->cost[lane] + q->gap_weight * k->shortfall[lane] + log1p(k->unrest[lane]);
    }
}

static void run_backward(const Problem *q, Work *k, double *gradient) {
    const int64_t size = frame_size(q), last = segment_count(q) - 1;
    const Function *functions[] = {&q->p, &q->r, &q->phi, &q->psi};
    Memo *memos[] = {&k->p, &k->r, &k->phi, &k->psi};
    EACH(f, 4) open_gradient(functions[f], memos[f], gradient);
    memset(k->adjoint, 0, size * sizeof(vec));
    memset(k->g_link_gain, 0, q->links * sizeof(vec));
    for (int64_t segment = last; segment >= q->gradient_from / q->segment; segment--) {
        if (segment < last) {
            memcpy(k->tape, k->segment_starts + segment * size, size * sizeof(vec));
            run_segment(q, k, segment, 0);
        }
        run_segment_back(q, k, segment);
    }
    EACH(f, 4) close_gradient(functions[f], memos[f]);
    EACH(l, q->links) gradient[q->link_gradient_at + l] += across_lanes(k->g_link_gain[l]);
}

EXPORTED int64_t lanes(void) { return LANES; }

EXPORTED int64_t work_bytes(const Problem *q) {
    Work unused;
    return lay_out(q, &unused, 0) + sizeof(vec);
}

/* Takes shares until none is left. Any number of threads may call it, each with its own memory. */
EXPORTED void work(Problem *shared, void *memory) {
    const Problem own = *shared, *q = &own;
    const unsigned mode = flush_subnormals();
    Work k;
    lay_out(q, &k, (uintptr_t)memory);
    int64_t share;
    while ((share = __atomic_fetch_add(&shared->next_share, 1, __ATOMIC_RELAXED)) < q->shares) {
        for (int64_t first = share * LANES; first < q->batch; first += q->shares * LANES) {
            run_forward(q, &k, first);
            if (q->gradients) run_backward(q, &k, q->gradients + share * q->gradient_size);
        }
    }
    restore_subnormals(mode);
}
