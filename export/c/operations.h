/* The operations that a control law is made of. Each gives entry i of its result. */
#ifndef CONTROLLER_OPERATIONS_H
#define CONTROLLER_OPERATIONS_H

#include <math.h>

/* Row i of a table of piecewise-linear functions with `count` ascending knots each. */
static inline double curve(const double *knots, const double *slopes, const double *offsets,
                           long count, long i, double x) {
    long piece = 0, left;
    knots += i * count;
    for (left = count; left > 1; left -= left / 2) /* the same work for every x */
        piece += x > knots[piece + left / 2 - 1] ? left / 2 : 0;
    piece += (x > knots[piece]) + i * (count + 1);
    return slopes[piece] * x + offsets[piece];
}

/* Unlike fmax and fmin, these pass on an `a` that is not a number. */
static inline double maximum(double a, double b) { return a < b ? b : a; }
static inline double minimum(double a, double b) { return a > b ? b : a; }

static inline double sign(double x) { return (x > 0) - (x < 0); }

/* As in ONNX, which has no cube root. */
static inline double cube_root(double x) { return copysign(pow(fabs(x), 1.0 / 3), x); }

/* Row i of a matrix in compressed sparse rows, times x. */
static inline double sparse_dot(const long *starts, const long *entries, const double *factors,
                                long i, const double *x) {
    double sum = 0;
    long k;
    for (k = starts[i]; k < starts[i + 1]; k++) sum += factors[k] * x[entries[k]];
    return sum;
}

static inline double dot(const double *a, const double *b, long count) {
    double sum = 0;
    long k;
    for (k = 0; k < count; k++) sum += a[k] * b[k];
    return sum;
}

static inline int all_finite(const double *x, long count) {
    long k;
    for (k = 0; k < count; k++)
        if (!isfinite(x[k])) return 0;
    return 1;
}

#endif
