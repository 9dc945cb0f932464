/* The memory of one thread. */

/* A frame is the state between two samples: these four runs of a vector for each node, then an
 * output run and an angle run for each sample of delay, newest first. */
enum { OUTPUT, ANGLE, INTEGRATOR, ACTUATOR, IN_TRANSIT };

typedef struct {
    Memo p, r, phi, psi;
    /* The signals of the current sample. */
    vec *error, *wanted, *integral, *w, *u, *message, *pull, *disagreement, *link_flow;
    vec *stretch, *force, *phasors, *neighbours, *load;
    /* Their gradients, where those are not computed in place. */
    vec *g_w, *g_u, *g_integral, *g_links, *g_link_gain, *g_phasors, *g_neighbours;
    /* The loss so far, and what the gradient of each scenario is weighted with. */
    vec cost, shortfall, unrest, loss_weight, rest_weight, *peak;
    ivec *peak_sample;
    vec *adjoint, *segment_starts, *tape;
} Work;

static int64_t frame_size(const Problem *q) { return (IN_TRANSIT + 2 * q->delay) * q->nodes; }

/* Where in a frame the outputs are that the controller sees. Its angles follow them. */
static int64_t seen_at(const Problem *q) {
    return q->delay ? frame_size(q) - 2 * q->nodes : OUTPUT;
}

static int64_t segment_count(const Problem *q) { return (q->steps + q->segment - 1) / q->segment; }

static void *take(uintptr_t *next, int64_t vectors) {
    uintptr_t start = *next;
    *next += vectors * sizeof(vec);
    return (void *)start;
}

static void lay_out_memo(const Function *f, Memo *memo, uintptr_t *next) {
    memo->slope = take(next, f->rows);
    memo->piece = take(next, f->rows);
    memo->open_piece = take(next, f->rows);
    memo->sums = take(next, sum_count(f));
    memo->hidden = take(next, f->kind == DENSE ? 2 * f->width : 0);
    memo->hidden_gradient = take(next, f->kind == DENSE ? 2 * f->width : 0);
}

/* Points the work at memory from `start` on, and returns where that ends. */
static uintptr_t lay_out(const Problem *q, Work *k, uintptr_t start) {
    uintptr_t next = (start + sizeof(vec) - 1) / sizeof(vec) * sizeof(vec);
    lay_out_memo(&q->p, &k->p, &next);
    lay_out_memo(&q->r, &k->r, &next);
    lay_out_memo(&q->phi, &k->phi, &next);
    lay_out_memo(&q->psi, &k->psi, &next);
    vec **per_node[] = {&k->error, &k->wanted,  &k->integral, &k->w,          &k->u,
                        &k->pull,  &k->message, &k->stretch,  &k->force,      &k->load,
                        &k->g_w,   &k->g_u,     &k->peak,     &k->g_integral};
    vec **per_link[] = {&k->disagreement, &k->link_flow, &k->g_links, &k->g_link_gain};
    vec **pairs[] = {&k->phasors, &k->neighbours, &k->g_phasors, &k->g_neighbours};
    EACH(i, sizeof per_node / sizeof *per_node) *per_node[i] = take(&next, q->nodes);
    EACH(i, sizeof per_link / sizeof *per_link) *per_link[i] = take(&next, q->links);
    EACH(i, sizeof pairs / sizeof *pairs) *pairs[i] = take(&next, q->line_start ? 2 * q->nodes : 0);
    k->peak_sample = take(&next, q->nodes);
    k->adjoint = take(&next, frame_size(q));
    k->segment_starts = take(&next, segment_count(q) * frame_size(q));
    k->tape = take(&next, (q->segment + 1) * frame_size(q));
    return next;
}
