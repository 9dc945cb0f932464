/* What Python hands to the kernel. `problem.py` mirrors these structures field by field. */

typedef REAL real;

enum { ZERO, IDENTITY, TANH, CBRT, TABLE, DENSE };

typedef struct {
    int64_t kind, rows;
    int64_t width;       /* pieces of a table, or hidden units of a dense network */
    int64_t depth;       /* levels of a table's search tree */
    int64_t gradient_at; /* where its part of a gradient begins */
    /* A table has three runs of 2^depth for each row: the knots as a heap from index 1, the
     * slopes, the intercepts. A dense network has the weights, then the biases, of each layer. */
    const real *values;
} Function;

typedef struct {
    /* The plant, as in SampledNetwork, with an angle or position for each node in place of η. */
    int64_t nodes;
    double half_drift, gap;
    const real *rest_output, *angle, *supply, *decay, *gain, *lag_decay, *lag_mean;
    const int32_t *line_start, *line_end; /* compressed rows; NULL where edges carry nothing */
    const real *line_coupling;

    /* The law, as in ControlLaw. */
    Function p, r, phi, psi;
    double sample_time, edge_limit, cbrt_steepest;
    const real *limit, *scale, *link_gain;
    int64_t links, message_power, link_gradient_at;
    const int32_t *link_head, *link_tail;

    /* The loss, as in Objective and TransientCost. */
    int64_t steps, delay, tracking, agreement, late_from, power, rest_from, gradient_from;
    double peak, deviation, safe_gap, least_gap, gap_weight;
    double rest_error, rest_movement, rest_spread;
    const real *weight;

    /* Scenarios are [batch, nodes]. Results are one for each scenario. */
    int64_t batch, load_sample;
    const real *load, *initial_output;
    double *loss, *cost;

    /* Blocks of scenarios are dealt into shares, each with a gradient of its own, so that the sum
     * does not depend on which thread took which. */
    int64_t segment, shares, next_share, gradient_size;
    double *gradients;
} Problem;
