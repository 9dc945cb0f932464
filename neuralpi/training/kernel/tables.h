/* Tables of piecewise-linear functions: finding the piece, reading it, and adding to its gradient. */

/* The piece of each lane, as the tape keeps it. */
typedef int16_t piece_vector __attribute__((vector_size(2 * LANES)));

INLINE ivec stored_piece(const vec *pieces, int64_t i) {
    return __builtin_convertvector(((const piece_vector *)pieces)[i], ivec);
}

#if defined(__AVX2__) && REAL_BYTES == 4
#include <immintrin.h>
#endif

/* table[index] for indices below `count`. It may read up to a vector past the table's end. */
INLINE vec entry(const real *table, int64_t count, ivec index) {
    if (count == 1) return all(table[0]);
#if LANES == 16
#define FROM_32(at) \
    _mm512_permutex2var_ps(_mm512_loadu_ps(at), (__m512i)index, _mm512_loadu_ps(at + 16))
    if (count <= 16) return _mm512_permutexvar_ps((__m512i)index, _mm512_loadu_ps(table));
    if (count <= 32) return FROM_32(table);
    if (count <= 48) {
        __mmask16 upper = _mm512_test_epi32_mask((__m512i)index, _mm512_set1_epi32(32));
        return _mm512_mask_permutexvar_ps(FROM_32(table), upper, (__m512i)index,
                                          _mm512_loadu_ps(table + 32));
    }
    if (count <= 64) {
        __mmask16 upper = _mm512_test_epi32_mask((__m512i)index, _mm512_set1_epi32(32));
        return _mm512_mask_blend_ps(upper, FROM_32(table), FROM_32(table + 32));
    }
#elif defined(__AVX2__) && REAL_BYTES == 4
    if (count <= 64) {
        vec found = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table), (__m256i)index);
#pragma GCC unroll 8
        for (whole at = 8; at < count; at += 8) {
            vec next = _mm256_permutevar8x32_ps(_mm256_loadu_ps(table + at), (__m256i)index);
            found = _mm256_blendv_ps(found, next, (__m256)(index > at - 1));
        }
        return found;
    }
#endif
    if (count == 2) return either(index == 0, all(table[0]), all(table[1]));
    vec found = {0};
    EACH(lane, LANES) found[lane] = table[index[lane]];
    return found;
}

/* Each level of a search waits for the last, so a few rows descend their trees side by side. */
INLINE void search_rows(const real *first, const int rows, const vec *x, piece_vector *out,
                        const int depth, const int pieces) {
    ivec piece[5] = {{0}};
#pragma GCC unroll 6
    for (int level = 0; level < depth; level++) {
#pragma GCC unroll 5
        for (int j = 0; j < rows; j++) {
            const int reached = ((pieces - 1) >> (depth - level)) + 1; /* the rest is padding */
            vec knot = entry(first + ((int64_t)3 * j << depth) + (1 << level), reached, piece[j]);
            piece[j] += piece[j] - (x[j] > knot);
        }
    }
#pragma GCC unroll 5
    for (int j = 0; j < rows; j++) out[j] = __builtin_convertvector(piece[j], piece_vector);
}

INLINE void search_all(const Table *t, const vec *x, vec *found, const int side_by_side,
                       const int depth, const int pieces) {
    const int64_t stride = (int64_t)3 << depth, rows = t->rows;
    const real *values = t->values;
    piece_vector *out = (piece_vector *)found;
    int64_t i = 0;
    for (; i + side_by_side <= rows; i += side_by_side)
        search_rows(values + i * stride, side_by_side, x + i, out + i, depth, pieces);
    for (; i < rows; i++) search_rows(values + i * stride, 1, x + i, out + i, depth, pieces);
}

/* Gains, and networks of the default size, are constants here so that their loops unroll. */
#define DEFAULT_PIECES 40

static void search(const Table *t, const vec *x, vec *pieces) {
    if (t->pieces == 2) search_all(t, x, pieces, 1, 1, 2);
    else if (t->pieces == DEFAULT_PIECES) search_all(t, x, pieces, 5, 6, DEFAULT_PIECES);
    else search_all(t, x, pieces, 1, t->depth, t->pieces);
}

INLINE void pick_all(const Table *t, int run, const vec *pieces, vec *out, const int count) {
    const int64_t size = (int64_t)1 << t->depth;
    const real *values = t->values + run * size;
    EACH(i, t->rows) out[i] = entry(values + 3 * size * i, count, stored_piece(pieces, i));
}

static void pick(const Table *t, int run, const vec *pieces, vec *out) {
    if (t->pieces == 2) pick_all(t, run, pieces, out, 2);
    else if (t->pieces == DEFAULT_PIECES) pick_all(t, run, pieces, out, DEFAULT_PIECES);
    else pick_all(t, run, pieces, out, t->pieces);
}

/* A bit for each lane in which the two differ. */
INLINE unsigned differing(ivec a, ivec b) {
#if LANES == 16
    return _mm512_cmpneq_epi32_mask((__m512i)a, (__m512i)b);
#elif defined(__AVX2__) && REAL_BYTES == 4
    return _mm256_movemask_ps((__m256)(a != b));
#else
    unsigned found = 0;
    EACH(lane, LANES) found |= (unsigned)(a[lane] != b[lane]) << lane;
    return found;
#endif
}

INLINE void close_lanes(double *row, const vec *sums, unsigned lanes) {
    for (; lanes; lanes &= lanes - 1) {
        int lane = __builtin_ctz(lanes);
        double *pair = row + 2 * ((const ivec *)sums)[2][lane];
        pair[0] += sums[0][lane];
        pair[1] += sums[1][lane];
    }
}

/* A signal stays in one piece for many samples. Sums run in vectors while it does, and go to the
 * piece's own entry only when it leaves, which spares nearly all scattered writes. A row has three
 * vectors in `sums`: for the slope, for the intercept, and the piece that they belong to. */
static void add_gradient(const Context *c, const Table *t, vec *sums, const vec *pieces,
                         const vec *x, const vec *g) {
    double *row = c->gradient + t->gradient_at;
    const int64_t stride = 2 * t->pieces;
    EACH(i, t->rows) {
        vec *own = sums + 3 * i;
        ivec piece = stored_piece(pieces, i), open = (ivec)own[2], stays = piece == open;
        close_lanes(row + i * stride, own, differing(piece, open));
        own[0] = only(stays, own[0]) + g[i] * x[i];
        own[1] = only(stays, own[1]) + g[i];
        own[2] = (vec)piece;
    }
}

static void close_gradient(const Context *c, const Table *t, vec *sums) {
    double *row = c->gradient + t->gradient_at;
    EACH(i, t->rows) close_lanes(row + 2 * i * t->pieces, sums + 3 * i, (1u << LANES) - 1);
}
