/* One vector holds one signal of several scenarios. The command line sets REAL and REAL_BYTES. */

#include <math.h>
#include <stdint.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (int64_t i = 0, i##_end = (count); i < i##_end; i++)
#define LANE(x, lane) (x)[lane]
#define CONVERTED __builtin_convertvector
#define STAGE static void
#define TABLE_CALL(name) void (*name)
/* A GPU deals such a loop out to threads, which then wait for each other. Here there is one. */
#define ACROSS EACH
#define BARRIER
#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

typedef REAL real;
#if REAL_BYTES == 4
typedef int32_t whole;
#else
typedef int64_t whole;
#endif
typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef whole ivec __attribute__((vector_size(VECTOR_BYTES))); /* comparisons give 0 or -1 */
typedef uint32_t bits __attribute__((vector_size(4 * LANES)));
typedef int32_t signed_bits __attribute__((vector_size(4 * LANES)));

INLINE vec all(real x) { return x - (vec){0}; }
INLINE vec only(ivec mask, vec x) { return (vec)(mask & (ivec)x); }
#ifdef __clang__
INLINE vec either(ivec mask, vec a, vec b) { return (vec)((mask & (ivec)a) | (~mask & (ivec)b)); }
#else
INLINE vec either(ivec mask, vec a, vec b) { return (vec)((ivec)b ^ (mask & ((ivec)a ^ (ivec)b))); }
#endif

/* The operations of ops.py. A NaN in the first argument stays, so that a diverged loop shows. */
INLINE vec op_where_positive(vec test, vec a, vec b) { return either(test > 0, a, b); }
INLINE vec op_maximum(vec a, vec b) { return either(b > a, b, a); }
INLINE vec op_minimum(vec a, vec b) { return either(b < a, b, a); }
INLINE vec op_relu(vec x) { return only(~(x <= 0), x); }
INLINE vec op_abs(vec x) { return (vec)((ivec)x & ~(ivec)all(-0.0)); }
INLINE vec op_sign(vec x) { return only(x != 0, (vec)(((ivec)x & (ivec)all(-0.0)) | (ivec)all(1))); }

#if REAL_BYTES == 4
#define LIBM(name) name##f
#else
#define LIBM(name) name
#endif
#define BY_LANE(name, ...)                          \
    vec out;                                        \
    EACH(k, LANES) out[k] = LIBM(name)(__VA_ARGS__); \
    return out
#define UNARY(name) static inline vec op_##name(vec x) { BY_LANE(name, x[k]); }
UNARY(floor) UNARY(sqrt) UNARY(cbrt) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p)
UNARY(tan) UNARY(tanh) UNARY(asin) UNARY(acos) UNARY(atan)
static inline vec op_power(vec a, vec b) { BY_LANE(pow, a[k], b[k]); }
static inline vec op_atan2(vec a, vec b) { BY_LANE(atan2, a[k], b[k]); }

/* The Taylor series of the sine or the cosine about the nearest multiple of π. */
INLINE vec wave(vec x, const int odd) {
    const real rounder = REAL_BYTES == 4 ? 0x1.8p23 : 0x1.8p52, pi_high = 3.140625;
    vec shifted = x * (real)0.31830988618379067 + rounder, turns = shifted - rounder;
    vec rest = x - turns * pi_high - turns * (real)9.676535897932385e-4, square = -rest * rest;
    static const real inverse_factorial[] = {
        1., 1., 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
        1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200,
        1. / 1307674368000, 1. / 20922789888000, 1. / 355687428096000, 1. / 6402373705728000,
        1. / 121645100408832000., 1. / 2432902008176640000., 1. / 51090942171709440000.};
    const int last = (REAL_BYTES == 4 ? 12 : 20) + odd;
    vec sum = all(inverse_factorial[last]);
#pragma GCC unroll 10
    for (int power = last - 2; power >= 0; power -= 2) sum = sum * square + inverse_factorial[power];
    ivec flip = ((ivec)shifted & 1) << (8 * REAL_BYTES - 1);
    return (vec)((ivec)(odd ? sum * rest : sum) ^ flip);
}
INLINE vec op_sin(vec x) { return wave(x, 1); }
INLINE vec op_cos(vec x) { return wave(x, 0); }
