/* The functions of a law: applying one to every row, and pulling a gradient back through it. */

/* What a function remembers between `apply` and `pull_back`, and its gradient so far. */
typedef struct {
    vec *slope, *hidden, *hidden_gradient;
    ivec *piece;
    /* A signal stays in one piece for many samples. Sums run in vectors while it does, and go to
     * the piece's own entry only when it leaves, which spares nearly all scattered writes. */
    ivec *open_piece;
    vec *sums;
    double *gradient;
} Memo;

/* Each level of a search waits for the last, so a few rows descend their trees side by side. */
INLINE void look_up_rows(const real *first, Memo *memo, int64_t i, const int rows, const vec *x,
                         vec *out, const int depth, const int pieces) {
    const int64_t size = (int64_t)1 << depth;
    ivec piece[4] = {{0}};
#pragma GCC unroll 6
    for (int level = 0; level < depth; level++) {
#pragma GCC unroll 4
        for (int j = 0; j < rows; j++) {
            const int reached = ((pieces - 1) >> (depth - level)) + 1; /* the rest is padding */
            vec knot = pick(first + 3 * size * j + (1 << level), reached, piece[j]);
            piece[j] += piece[j] - (x[i + j] > knot);
        }
    }
#pragma GCC unroll 4
    for (int j = 0; j < rows; j++) {
        const real *slopes = first + 3 * size * j + size;
        vec slope = memo->slope[i + j] = pick(slopes, pieces, piece[j]);
        out[i + j] = slope * x[i + j] + pick(slopes + size, pieces, piece[j]);
        memo->piece[i + j] = piece[j];
    }
}

INLINE void look_up(const Function *f, Memo *memo, const vec *x, vec *out, const int depth,
                    const int pieces) {
    const int64_t stride = (int64_t)3 << depth;
    int64_t i = 0;
    for (; i + 4 <= f->rows; i += 4)
        look_up_rows(f->values + i * stride, memo, i, 4, x, out, depth, pieces);
    for (; i < f->rows; i++)
        look_up_rows(f->values + i * stride, memo, i, 1, x, out, depth, pieces);
}

INLINE void close_lanes(const Function *f, Memo *memo, int64_t i, unsigned lanes) {
    for (; lanes; lanes &= lanes - 1) {
        int lane = __builtin_ctz(lanes);
        double *entry = memo->gradient + 2 * (i * f->width + memo->open_piece[i][lane]);
        entry[0] += memo->sums[2 * i][lane];
        entry[1] += memo->sums[2 * i + 1][lane];
    }
}

static void table_back(const Function *f, Memo *memo, const vec *x, vec *g) {
    vec *sums = memo->sums;
    EACH(i, f->rows) {
        ivec piece = memo->piece[i], stays = piece == memo->open_piece[i];
        close_lanes(f, memo, i, differing(piece, memo->open_piece[i]));
        sums[2 * i] = only(stays, sums[2 * i]) + g[i] * x[i];
        sums[2 * i + 1] = only(stays, sums[2 * i + 1]) + g[i];
        memo->open_piece[i] = piece;
        g[i] *= memo->slope[i];
    }
}

static int64_t dense_size(const Function *f) {
    return (f->rows + 1) * f->width + (f->width + 1) * (f->width + f->rows);
}

static void layer(const real *weights, int64_t ins, int64_t outs, const vec *x, vec *restrict out) {
    EACH(j, outs) {
        vec total = all(weights[ins * outs + j]);
        EACH(i, ins) total += weights[i * outs + j] * x[i];
        out[j] = total;
    }
}

static void layer_back(const real *weights, vec *restrict sums, int64_t ins, int64_t outs,
                       const vec *x, const vec *g, vec *restrict g_x) {
    EACH(j, outs) sums[ins * outs + j] += g[j];
    EACH(i, ins) {
        vec total = {0};
        EACH(j, outs) {
            total += weights[i * outs + j] * g[j];
            sums[i * outs + j] += x[i] * g[j];
        }
        g_x[i] = total;
    }
}

static void dense(const Function *f, Memo *memo, const vec *x, vec *out) {
    const int64_t n = f->rows, h = f->width, second = (n + 1) * h, third = second + (h + 1) * h;
    vec *hidden = memo->hidden;
    layer(f->values, n, h, x, hidden);
    EACH(j, h) hidden[j] = relu(hidden[j]);
    layer(f->values + second, h, h, hidden, hidden + h);
    EACH(j, h) hidden[h + j] = relu(hidden[h + j]);
    layer(f->values + third, h, n, hidden + h, out);
}

static void dense_back(const Function *f, Memo *memo, const vec *x, vec *g) {
    const int64_t n = f->rows, h = f->width, second = (n + 1) * h, third = second + (h + 1) * h;
    vec *hidden = memo->hidden, *g_hidden = memo->hidden_gradient;
    layer_back(f->values + third, memo->sums + third, h, n, hidden + h, g, g_hidden + h);
    EACH(j, h) g_hidden[h + j] = only(hidden[h + j] > 0, g_hidden[h + j]);
    layer_back(f->values + second, memo->sums + second, h, h, hidden, g_hidden + h, g_hidden);
    EACH(j, h) g_hidden[j] = only(hidden[j] > 0, g_hidden[j]);
    layer_back(f->values, memo->sums, n, h, x, g_hidden, g);
}

static void apply(const Problem *q, const Function *f, Memo *memo, const vec *x, vec *out) {
    switch (f->kind) {
    case ZERO:
        EACH(i, f->rows) out[i] = all(0);
        break;
    case IDENTITY:
        EACH(i, f->rows) out[i] = x[i];
        break;
    case TANH:
        EACH(i, f->rows) {
            EACH(lane, LANES) out[i][lane] = tanh(x[i][lane]);
            memo->slope[i] = 1 - out[i] * out[i];
        }
        break;
    case CBRT:
        EACH(i, f->rows) {
            EACH(lane, LANES) out[i][lane] = cbrt(x[i][lane]);
            vec run = 3 * out[i] * out[i], least = all(1 / q->cbrt_steepest);
            memo->slope[i] = 1 / either(run > least, run, least);
        }
        break;
    case TABLE: /* the usual sizes are constants here, so that their searches unroll */
        if (f->depth == 1) look_up(f, memo, x, out, 1, 2);
        else if (f->width == 40) look_up(f, memo, x, out, 6, 40);
        else look_up(f, memo, x, out, f->depth, f->width);
        break;
    case DENSE:
        dense(f, memo, x, out);
    }
}

/* Turns `g` from the gradient at the output of the last `apply` into that at its input. */
static void pull_back(const Function *f, Memo *memo, const vec *x, vec *g) {
    if (f->kind == TABLE) table_back(f, memo, x, g);
    else if (f->kind == DENSE) dense_back(f, memo, x, g);
    else if (f->kind == ZERO) EACH(i, f->rows) g[i] = all(0);
    else if (f->kind != IDENTITY) EACH(i, f->rows) g[i] *= memo->slope[i];
}

static int64_t sum_count(const Function *f) {
    return f->kind == DENSE ? dense_size(f) : f->kind == TABLE ? 2 * f->rows : 0;
}

static void open_gradient(const Function *f, Memo *memo, double *gradient) {
    memo->gradient = gradient + f->gradient_at;
    EACH(i, f->rows) memo->open_piece[i] = (ivec){0};
    EACH(i, sum_count(f)) memo->sums[i] = all(0);
}

static void close_gradient(const Function *f, Memo *memo) {
    if (f->kind == TABLE) EACH(i, f->rows) close_lanes(f, memo, i, (1u << LANES) - 1);
    if (f->kind == DENSE) EACH(i, dense_size(f)) memo->gradient[i] += across_lanes(memo->sums[i]);
}
