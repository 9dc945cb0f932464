/* One vector holds one signal of several scenarios. */

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif
#if defined(__x86_64__)
#include <immintrin.h>
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int64_t i = 0, i##_end = (count); i < i##_end; i++)

#if REAL_BYTES == 4
typedef int32_t whole;
#else
typedef int64_t whole;
#endif
typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef whole ivec __attribute__((vector_size(VECTOR_BYTES))); /* comparisons give 0 or -1 */

INLINE vec all(real x) { return x - (vec){0}; }
INLINE vec only(ivec mask, vec x) { return (vec)(mask & (ivec)x); }
INLINE vec either(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
INLINE vec magnitude(vec x) { return (vec)((ivec)x & ~(ivec)all(-0.0)); }
INLINE vec sign(vec x) { return only(x > 0, all(1)) - only(x < 0, all(1)); }
INLINE vec relu(vec x) { return only(~(x <= 0), x); } /* keeps a NaN, as PyTorch does */

INLINE vec clip(vec x, real limit) {
    return either(x > limit, all(limit), either(x < -limit, all(-limit), x));
}

INLINE vec raised(vec x, int64_t power) {
    vec result = all(1);
    EACH(i, power) result *= x;
    return result;
}

INLINE vec mean_of(const vec *x, int64_t count) {
    vec total = {0};
    EACH(i, count) total += x[i];
    return total * (real)(1.0 / count);
}

INLINE double across_lanes(vec x) {
    double total = 0;
    EACH(lane, LANES) total += x[lane];
    return total;
}

/* A bit for each lane in which the two differ. */
INLINE unsigned differing(ivec a, ivec b) {
#if LANES == 16
    return _mm512_cmpneq_epi32_mask((__m512i)a, (__m512i)b);
#elif VECTOR_BYTES == 32 && LANES == 8
    return _mm256_movemask_ps((__m256)(a != b));
#else
    unsigned bits = 0;
    EACH(lane, LANES) bits |= (unsigned)(a[lane] != b[lane]) << lane;
    return bits;
#endif
}

/* table[index] for indices below `count`. It may read up to a vector past the table's end. */
INLINE vec pick(const real *table, int64_t count, ivec index) {
    if (count == 1) return all(table[0]);
#if LANES == 16
#define FROM_32(at) \
    _mm512_permutex2var_ps(_mm512_loadu_ps(at), (__m512i)index, _mm512_loadu_ps(at + 16))
    if (count <= 16) return _mm512_permutexvar_ps((__m512i)index, _mm512_loadu_ps(table));
    if (count <= 32) return FROM_32(table);
    if (count <= 64) {
        __mmask16 upper = _mm512_test_epi32_mask((__m512i)index, _mm512_set1_epi32(32));
        return _mm512_mask_blend_ps(upper, FROM_32(table), FROM_32(table + 32));
    }
#elif defined(__AVX2__) && VECTOR_BYTES == 32 && LANES == 8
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

/* Taylor series about the nearest multiple of π, to the precision of `real`. */
INLINE void sine_and_cosine(vec x, vec *sine, vec *cosine) {
    const real rounder = REAL_BYTES == 4 ? 0x1.8p23 : 0x1.8p52, pi_high = 3.140625;
    vec shifted = x * (real)0.31830988618379067 + rounder, turns = shifted - rounder;
    vec rest = x - turns * pi_high - turns * (real)9.676535897932385e-4, square = -rest * rest;
    static const real inverse_factorial[] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
        1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000, 1. / 6402373705728000,
        1. / 121645100408832000., 1. / 2432902008176640000., 1. / 51090942171709440000.};
    const int last = REAL_BYTES == 4 ? 12 : 20;
    vec odd = all(inverse_factorial[last + 1]), even = all(inverse_factorial[last]);
#pragma GCC unroll 10
    for (int power = last - 2; power >= 0; power -= 2) {
        odd = odd * square + inverse_factorial[power + 1];
        even = even * square + inverse_factorial[power];
    }
    ivec flip = (((ivec)shifted & 1) != 0) & (ivec)all(-0.0);
    *sine = (vec)((ivec)(odd * rest) ^ flip);
    *cosine = (vec)((ivec)even ^ flip);
}

/* Adjoints decay into subnormal numbers, on which x86 is many times slower. */
#if defined(__x86_64__)
INLINE unsigned flush_subnormals(void) {
    unsigned before = _mm_getcsr();
    _mm_setcsr(before | 0x8040);
    return before;
}
INLINE void restore_subnormals(unsigned before) { _mm_setcsr(before); }
#else
INLINE unsigned flush_subnormals(void) { return 0; }
INLINE void restore_subnormals(unsigned before) { (void)before; }
#endif
