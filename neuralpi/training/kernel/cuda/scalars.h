/* What lanes.h is to a CPU. A "vector" is one number here, and the threads of a block share the
 * loops. The source defines REAL and THREADS. NVRTC has no standard headers. */

typedef long long int64_t;
typedef int int32_t;
typedef short int16_t;
typedef unsigned uint32_t;

typedef REAL real;
typedef real vec;
typedef uint32_t bits;
typedef int32_t signed_bits;

#define LANES 1
#define LANE(x, lane) (x)
#define CONVERTED(x, type) ((type)(x))
/* All is inlined, so that a Context lives in registers. */
#define INLINE static __forceinline__
#define STAGE INLINE void
#define TABLE_CALL(name) INLINE void name
#define EXPORTED static constexpr
#define EACH(i, count) for (int i = 0, i##_end = (count); i < i##_end; i++)
#define ACROSS(i, count) \
    _Pragma("unroll 1") for (int i = threadIdx.x, i##_end = (count); i < i##_end; i += THREADS)
#define BARRIER __syncthreads()

INLINE vec all(real x) { return x; }

/* The operations of ops.py. A NaN in the first argument stays, so that a diverged loop shows. */
INLINE vec op_where_positive(vec test, vec a, vec b) { return test > 0 ? a : b; }
INLINE vec op_maximum(vec a, vec b) { return b > a ? b : a; }
INLINE vec op_minimum(vec a, vec b) { return b < a ? b : a; }
INLINE vec op_relu(vec x) { return x <= 0 ? 0 : x; }
INLINE vec op_abs(vec x) { return fabs(x); }
INLINE vec op_sign(vec x) { return x != 0 ? copysign((real)1, x) : 0; }
INLINE vec op_power(vec a, vec b) { return pow(a, b); }
INLINE vec op_atan2(vec a, vec b) { return atan2(a, b); }

#define UNARY(name) INLINE vec op_##name(vec x) { return name(x); }
UNARY(floor) UNARY(sqrt) UNARY(cbrt) UNARY(exp) UNARY(expm1) UNARY(log) UNARY(log1p)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(tanh) UNARY(asin) UNARY(acos) UNARY(atan)
