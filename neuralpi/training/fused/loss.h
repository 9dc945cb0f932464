/* What Objective charges for one sample, and its gradient. */

INLINE vec gap_behind(const Problem *q, const vec *frame, int64_t l) {
    const vec *position = frame + ANGLE * q->nodes;
    return position[l] - position[l + 1] + (real)q->gap;
}

static vec shortfall_below(const Problem *q, const vec *next, real least) {
    vec total = {0};
    EACH(l, q->nodes - 1) total += relu(least - gap_behind(q, next, l));
    return total;
}

static void shortfall_back(const Problem *q, Work *k, const vec *next, real least, vec weight) {
    vec *g_position = k->adjoint + ANGLE * q->nodes;
    EACH(l, q->nodes - 1) {
        vec g = only(gap_behind(q, next, l) < least, weight);
        g_position[l] -= g;
        g_position[l + 1] += g;
    }
}

INLINE vec movement(const Problem *q, const vec *now, const vec *next, int64_t i) {
    return next[ACTUATOR * q->nodes + i] - now[ACTUATOR * q->nodes + i];
}

static vec mean_level(const Problem *q, const Work *k) {
    vec total = {0};
    if (q->links) EACH(i, q->nodes) total += q->scale[i] * k->integral[i];
    return total * (real)(1.0 / q->nodes);
}

static void charge(const Problem *q, Work *k, const vec *now, const vec *next, int64_t sample) {
    const int64_t n = q->nodes;
    vec cost = {0}, unrest = {0};
    if (q->tracking) EACH(i, n) {
        vec error = magnitude(next[i]), w = k->w[i];
        cost += (real)q->deviation * error + q->weight[i] * raised(w * w, q->power / 2);
        if (q->peak == 0) continue;
        ivec higher = error > k->peak[i];
        k->peak[i] = either(higher, error, k->peak[i]);
        k->peak_sample[i] = (higher & (whole)sample) | (~higher & k->peak_sample[i]);
    }
    if (q->agreement) {
        vec mean = mean_of(next, n);
        if (sample >= q->late_from) EACH(i, n) cost += magnitude(next[i] - mean);
        cost += shortfall_below(q, next, q->safe_gap);
    }
    if (q->gap_weight) k->shortfall += shortfall_below(q, next, q->least_gap);
    if (sample >= q->rest_from) {
        vec mean = mean_level(q, k);
        EACH(i, n) {
            vec moved = movement(q, now, next, i);
            vec spread = q->links ? q->scale[i] * k->integral[i] - mean : all(0);
            unrest += (real)q->rest_error * next[i] * next[i] +
                      (real)q->rest_movement * moved * moved + (real)q->rest_spread * spread * spread;
        }
    }
    k->cost += cost;
    k->unrest += unrest;
}

/* Adds to the adjoint of `next`, and sets `g_w` and `g_integral`. */
static void charge_back(const Problem *q, Work *k, const vec *now, const vec *next, int64_t sample) {
    const int64_t n = q->nodes;
    const vec weight = k->loss_weight, twice = 2 * k->rest_weight;
    vec *g_y = k->adjoint;
    EACH(i, n) k->g_w[i] = k->g_integral[i] = all(0);
    if (q->tracking) EACH(i, n) {
        vec price = (real)q->deviation + only(k->peak_sample[i] == (whole)sample, all(q->peak));
        g_y[i] += weight * price * sign(next[i]);
        k->g_w[i] = weight * (q->power * q->weight[i]) * raised(k->w[i], q->power - 1);
    }
    if (q->agreement) shortfall_back(q, k, next, q->safe_gap, weight);
    if (q->agreement && sample >= q->late_from) {
        vec mean = mean_of(next, n), signs = {0};
        EACH(i, n) signs += sign(next[i] - mean);
        EACH(i, n) g_y[i] += weight * (sign(next[i] - mean) - signs / (real)n);
    }
    if (q->gap_weight) shortfall_back(q, k, next, q->least_gap, (real)q->gap_weight * weight);
    if (sample >= q->rest_from) {
        vec mean = mean_level(q, k);
        EACH(i, n) {
            g_y[i] += twice * (real)q->rest_error * next[i];
            g_y[ACTUATOR * n + i] += twice * (real)q->rest_movement * movement(q, now, next, i);
            if (!q->links) continue;
            vec spread = q->scale[i] * k->integral[i] - mean;
            k->g_integral[i] = twice * (real)q->rest_spread * q->scale[i] * spread;
        }
    }
}

/* The one charge that also depends on `now`; it follows the plant's adjoint. */
static void movement_back(const Problem *q, Work *k, const vec *now, const vec *next, int64_t sample) {
    const vec weight = (real)(2 * q->rest_movement) * k->rest_weight;
    if (sample >= q->rest_from)
        EACH(i, q->nodes) k->adjoint[ACTUATOR * q->nodes + i] -= weight * movement(q, now, next, i);
}
