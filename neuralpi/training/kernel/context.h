/* What the generated code and the runtime share. `structures.py` mirrors Table field by field. */

#ifdef __CUDACC__
#include "cuda/scalars.h"
#else
#include "lanes.h"
#endif

#include "random.h"

/* Piecewise-linear functions. Each row has three runs of 2^depth values: the knots as a heap from
 * index 1, the slopes, and the intercepts. */
typedef struct {
    int64_t rows, pieces, depth;
    int64_t gradient_at; /* where the pairs for its slopes and intercepts begin */
    const real *values;
} Table;

/* The memory of one worker. States that the adjoint reads are in `frame`, which moves along the
 * tape; the others alternate between `carry` and `carry_next`. */
typedef struct Context Context;
struct Context {
    const real *shared, *weights, *row;
    const int32_t *index;
    const Table *tables;
    vec *scenario, *frame, *carry, *carry_next, *adjoint, *adjoint_next, *work, *sums, *results;
    double *gradient;
    TABLE_CALL(search)(const Table *, const vec *x, vec *pieces);
    TABLE_CALL(pick)(const Table *, int run, const vec *pieces, vec *out);
    TABLE_CALL(add_gradient)(const Context *, const Table *, vec *sums, const vec *pieces,
                             const vec *x, const vec *g);
    TABLE_CALL(close_gradient)(const Context *, const Table *, vec *sums);
};

typedef void Stage(const Context *);

typedef struct {
    /* Sizes in vectors. A scenario's values are its first frame, its first carry, and the rest. */
    int64_t taped, frame, carry, scenario, adjoint, work, sums, plain_weights, results;
    int64_t row;      /* reals for each sample */
    int64_t stages;   /* one, or three: control, a step of the plant, and metrics */
    Stage *forward[3], *backward[3];
    Stage *finish;    /* from the last state to the results, and the first adjoint */
    Stage *close;     /* hands in what the tables' gradients still hold */
} Program;
