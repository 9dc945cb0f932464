/* ControlLaw.step, and its adjoint. */

static void exchange_messages(const Problem *q, Work *k) {
    const int32_t *head = q->link_head, *tail = q->link_tail;
    const int64_t power = q->message_power;
    vec *message = k->message, *pull = k->pull, *flow = k->link_flow;
    EACH(i, q->nodes) {
        vec level = q->scale[i] * k->integral[i];
        message[i] = power ? (real)power * raised(level, power - 1) : level;
        pull[i] = all(0);
    }
    const int is_plain = q->phi.kind == IDENTITY;
    if (!is_plain) {
        EACH(l, q->links) k->disagreement[l] = message[head[l]] - message[tail[l]];
        apply(q, &q->phi, &k->phi, k->disagreement, flow);
    }
    EACH(l, q->links) {
        if (is_plain) flow[l] = message[head[l]] - message[tail[l]];
        vec taken = q->link_gain[l] * flow[l];
        pull[head[l]] += taken;
        pull[tail[l]] -= taken;
    }
}

/* Adds to `g_integral`, given the gradient at the next integrator state. */
static void exchange_messages_back(const Problem *q, Work *k, const vec *g_s) {
    const int32_t *head = q->link_head, *tail = q->link_tail;
    const int64_t power = q->message_power;
    vec *g_pull = k->pull, *g_message = k->message, *g_links = k->g_links;
    EACH(i, q->nodes) {
        g_pull[i] = (real)-q->sample_time * q->scale[i] * g_s[i];
        g_message[i] = all(0);
    }
    EACH(l, q->links) {
        vec g_taken = g_pull[head[l]] - g_pull[tail[l]];
        k->g_link_gain[l] += g_taken * k->link_flow[l];
        g_links[l] = g_taken * q->link_gain[l];
    }
    pull_back(&q->phi, &k->phi, k->disagreement, g_links);
    EACH(l, q->links) {
        vec g = g_links[l];
        g_message[head[l]] += g;
        g_message[tail[l]] -= g;
    }
    EACH(i, q->nodes) {
        vec g = g_message[i] * q->scale[i];
        if (power) g *= (real)(power * (power - 1)) * raised(q->scale[i] * k->integral[i], power - 2);
        k->g_integral[i] += g;
    }
}

INLINE ivec integrates(const Work *k, int64_t i) {
    return ~((k->wanted[i] - k->w[i]) * k->error[i] > 0);
}

static void control(const Problem *q, Work *k, const vec *now, vec *next) {
    const int64_t n = q->nodes;
    const vec *y = now + seen_at(q), *angle = y + n, *s = now + INTEGRATOR * n;
    EACH(i, n) k->error[i] = -y[i];
    apply(q, &q->p, &k->p, k->error, k->wanted);
    apply(q, &q->r, &k->r, s, k->integral);
    if (q->links) exchange_messages(q, k);
    EACH(i, n) {
        vec wanted = k->wanted[i] += k->integral[i], rate = k->error[i];
        k->u[i] = k->w[i] = q->limit ? clip(wanted, q->limit[i]) : wanted;
        if (q->limit) rate = only(integrates(k, i), rate);
        if (q->links) rate -= q->scale[i] * k->pull[i];
        next[INTEGRATOR * n + i] = s[i] + (real)q->sample_time * rate;
    }
    EACH(l, q->psi.rows) k->stretch[l] = angle[l] - angle[l + 1];
    apply(q, &q->psi, &k->psi, k->stretch, k->force);
    EACH(l, q->psi.rows) {
        vec force = clip(k->force[l], q->edge_limit);
        k->u[l] -= force;
        k->u[l + 1] += force;
    }
}

/* Takes `g_u`, and what the loss put in `g_w` and `g_integral`, into the adjoint. */
static void control_back(const Problem *q, Work *k, const vec *now) {
    const int64_t n = q->nodes;
    vec *g_y = k->adjoint + seen_at(q), *g_angle = g_y + n, *g_s = k->adjoint + INTEGRATOR * n;
    vec *g_force = k->force, *g_w = k->g_w, *g_u = k->g_u;
    EACH(l, q->psi.rows)
        g_force[l] = only(magnitude(k->force[l]) <= (real)q->edge_limit, g_u[l + 1] - g_u[l]);
    pull_back(&q->psi, &k->psi, k->stretch, g_force);
    EACH(l, q->psi.rows) {
        g_angle[l] += g_force[l];
        g_angle[l + 1] -= g_force[l];
    }
    EACH(i, n) {
        vec g_wanted = g_w[i] + g_u[i], g_rate = (real)q->sample_time * g_s[i];
        if (q->limit) {
            g_wanted = only(k->wanted[i] == k->w[i], g_wanted);
            g_rate = only(integrates(k, i), g_rate);
        }
        g_w[i] = g_wanted;
        k->g_integral[i] += g_wanted;
        g_y[i] -= g_rate;
    }
    if (q->links) exchange_messages_back(q, k, g_s);
    pull_back(&q->p, &k->p, k->error, g_w);
    pull_back(&q->r, &k->r, now + INTEGRATOR * n, k->g_integral);
    EACH(i, n) {
        g_y[i] -= g_w[i];
        g_s[i] += k->g_integral[i];
    }
}
