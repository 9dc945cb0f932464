/* SampledNetwork.step, and its adjoint.
 *
 * Every η is a difference of two angles, so the flow out of node i is
 * sin θi Σ b cos θj − cos θi Σ b sin θj: one sine for each node, and none for each line. */

/* For each node, the sum over its lines of b times the pair of values at the far end. */
static void sum_over_lines(const Problem *q, const vec *pairs, vec *restrict sums) {
    const int32_t *end = q->line_end;
    const real *b = q->line_coupling;
    EACH(i, q->nodes) {
        vec first = {0}, second = {0}, first_odd = {0}, second_odd = {0};
        int64_t l = q->line_start[i], stop = q->line_start[i + 1];
        for (; l + 1 < stop; l += 2) { /* two chains, so that neither waits for its last sum */
            const vec *even = pairs + 2 * end[l], *odd = pairs + 2 * end[l + 1];
            first += b[l] * even[0];
            second += b[l] * even[1];
            first_odd += b[l + 1] * odd[0];
            second_odd += b[l + 1] * odd[1];
        }
        if (l < stop) {
            first += b[l] * pairs[2 * end[l]];
            second += b[l] * pairs[2 * end[l] + 1];
        }
        sums[2 * i] = first + first_odd;
        sums[2 * i + 1] = second + second_odd;
    }
}

static void find_phasors(const Problem *q, Work *k, const vec *now) {
    if (!q->line_start) return;
    EACH(i, q->nodes) {
        vec halfway = now[ANGLE * q->nodes + i] + (real)q->half_drift * now[i];
        sine_and_cosine(halfway, &k->phasors[2 * i], &k->phasors[2 * i + 1]);
    }
    sum_over_lines(q, k->phasors, k->neighbours);
}

static void move_plant(const Problem *q, Work *k, const vec *now, vec *next, int64_t sample) {
    const int64_t n = q->nodes;
    const real drift = q->half_drift, loaded = sample >= q->load_sample;
    const vec *own = k->phasors, *others = k->neighbours;
    find_phasors(q, k, now);
    EACH(i, n) {
        vec u = k->u[i], actuator = u, y = now[i];
        if (q->lag_decay) {
            vec behind = now[ACTUATOR * n + i] - u;
            actuator = u + q->lag_decay[i] * behind;
            u += q->lag_mean[i] * behind;
        }
        vec net = all(q->supply[i]);
        if (q->line_start) net -= own[2 * i] * others[2 * i + 1] - own[2 * i + 1] * others[2 * i];
        net += u - loaded * k->load[i];
        vec moved = q->rest_output[i] + q->decay[i] * (y - q->rest_output[i]) + q->gain[i] * net;
        next[i] = moved;
        next[ANGLE * n + i] = now[ANGLE * n + i] + drift * (y + moved);
        next[ACTUATOR * n + i] = actuator;
    }
    if (q->delay) {
        vec *in_transit = next + IN_TRANSIT * n;
        EACH(i, 2 * n) in_transit[i] = now[i];
        EACH(i, 2 * n * (q->delay - 1)) in_transit[2 * n + i] = now[IN_TRANSIT * n + i];
    }
}

static void flows_back(const Problem *q, Work *k, const vec *g_net) {
    const vec *own = k->phasors, *others = k->neighbours, *weighted = k->g_neighbours;
    EACH(i, 2 * q->nodes) k->g_phasors[i] = own[i] * g_net[i / 2];
    sum_over_lines(q, k->g_phasors, k->g_neighbours);
    EACH(i, q->nodes) {
        k->adjoint[ANGLE * q->nodes + i] +=
            own[2 * i] * (weighted[2 * i] - g_net[i] * others[2 * i]) +
            own[2 * i + 1] * (weighted[2 * i + 1] - g_net[i] * others[2 * i + 1]);
    }
}

/* Takes the adjoint back across the plant's step, and sets `g_u`. */
static void move_plant_back(const Problem *q, Work *k, const vec *now) {
    const int64_t n = q->nodes;
    const real drift = q->half_drift;
    vec *g_y = k->adjoint, *g_angle = g_y + ANGLE * n, *g_actuator = g_y + ACTUATOR * n;
    vec *g_net = k->g_u;
    EACH(i, n) {
        vec g_moved = g_y[i] + drift * g_angle[i];
        g_net[i] = q->gain[i] * g_moved;
        g_y[i] = q->decay[i] * g_moved;
    }
    if (q->line_start) {
        find_phasors(q, k, now);
        flows_back(q, k, g_net);
    }
    EACH(i, n) {
        vec g_behind = {0};
        if (q->lag_decay) g_behind = q->lag_mean[i] * g_net[i] + q->lag_decay[i] * g_actuator[i];
        k->g_u[i] = g_net[i] + g_actuator[i] - g_behind;
        g_actuator[i] = g_behind;
        g_y[i] += drift * g_angle[i];
    }
    if (q->delay) {
        vec *in_transit = g_y + IN_TRANSIT * n;
        const int64_t older = 2 * n * (q->delay - 1);
        EACH(i, 2 * n) g_y[i] += in_transit[i];
        EACH(i, older) in_transit[i] = in_transit[2 * n + i];
        EACH(i, 2 * n) in_transit[older + i] = all(0);
    }
}
