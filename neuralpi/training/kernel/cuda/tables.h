/* What ../tables.h is to a CPU. A row belongs to one thread, and a gradient to one block, so no sum
 * needs an atomic operation, and each has a fixed order. */

__forceinline__ void Context::search(const Table *t, const vec *x, vec *pieces) {
    const int depth = t->depth;
    ACROSS(i, t->rows) {
        const real *knots = t->values + ((int64_t)3 * i << depth);
        int place = 1;
        EACH(level, depth) place += place + (x[i] > knots[place]);
        ((int16_t *)pieces)[i] = place - (1 << depth);
    }
}

__forceinline__ void Context::pick(const Table *t, int run, const vec *pieces, vec *out) {
    const int depth = t->depth;
    ACROSS(i, t->rows)
        out[i] = t->values[(((int64_t)3 * i + run) << depth) + ((const int16_t *)pieces)[i]];
}

/* A row's sums are for the slope, for the intercept, and the piece that they belong to. */
INLINE void close_row(const Context *c, const Table *t, int row, vec *own) {
    double *pair = c->gradient + t->gradient_at + 2 * (row * t->pieces + (int)own[2]);
    pair[0] += own[0], pair[1] += own[1];
    own[0] = own[1] = 0;
}

__forceinline__ void Context::add_gradient(const Context *c, const Table *t, vec *sums,
                                           const vec *pieces, const vec *x, const vec *g) {
    ACROSS(i, t->rows) {
        vec *own = sums + 3 * i;
        const vec piece = ((const int16_t *)pieces)[i];
        if (piece != own[2]) close_row(c, t, i, own);
        own[0] += g[i] * x[i], own[1] += g[i], own[2] = piece;
    }
}

__forceinline__ void Context::close_gradient(const Context *c, const Table *t, vec *sums) {
    ACROSS(i, t->rows) close_row(c, t, i, sums + 3 * i);
}
