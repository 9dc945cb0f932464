/* Runge-Kutta integration of order 5 with error control (the Cash-Karp pair).
 *
 * A master sets new inputs before nearly every step, which spoils the derivative that pairs such
 * as Dormand-Prince carry over. This pair needs six evaluations a step and carries over nothing. */

#define STAGES 6
#define MAX_ATTEMPTS 2000000L /* within one communication step */

typedef struct {
    double start[N_STATES + 1]; /* one more, since C has no empty arrays */
    double slope[STAGES][N_STATES + 1];
    double indicators[N_INDICATORS + 1];
    int crossed; /* an indicator has had the other sign since the start of this attempt */
} Solver;

static void evaluate(Solver *s, double *v, double time) {
    int i;
    v[0] = time;
    model_derivatives(v);
    for (i = 0; i < N_INDICATORS; i++)
        s->crossed |= (INDICATORS(v)[i] > 0) != (s->indicators[i] > 0);
}

static void take_slope(Solver *s, double *v, double time, int stage) {
    int i;
    evaluate(s, v, time);
    for (i = 0; i < N_STATES; i++) s->slope[stage][i] = DERIVATIVES(v)[i];
}

/* Leave the states at time + h, and return their largest error in units of the tolerance. */
static double attempt(Solver *restrict s, double *restrict v, double time, double h,
                      double tolerance) {
    double *x = STATES(v), worst = 0, total = 0;
    int i;
    s->crossed = 0;
#define K(stage) s->slope[stage][i]
#define MOVE(sum) for (i = 0; i < N_STATES; i++) x[i] = s->start[i] + h * (sum)
    MOVE(1. / 5 * K(0));
    take_slope(s, v, time + h / 5, 1);
    MOVE(3. / 40 * K(0) + 9. / 40 * K(1));
    take_slope(s, v, time + 0.3 * h, 2);
    MOVE(3. / 10 * K(0) - 9. / 10 * K(1) + 6. / 5 * K(2));
    take_slope(s, v, time + 0.6 * h, 3);
    MOVE(-11. / 54 * K(0) + 5. / 2 * K(1) - 70. / 27 * K(2) + 35. / 27 * K(3));
    take_slope(s, v, time + h, 4);
    MOVE(1631. / 55296 * K(0) + 175. / 512 * K(1) + 575. / 13824 * K(2) +
         44275. / 110592 * K(3) + 253. / 4096 * K(4));
    take_slope(s, v, time + 0.875 * h, 5);
    MOVE(37. / 378 * K(0) + 250. / 621 * K(2) + 125. / 594 * K(3) + 512. / 1771 * K(5));
    for (i = 0; i < N_STATES; i++) {
        double gap = -277. / 64512 * K(0) + 6925. / 370944 * K(2) - 6925. / 202752 * K(3) -
                     277. / 14336 * K(4) + 277. / 7084 * K(5);
        double error = fabs(gap) / (state_nominals[i] + fabs(s->start[i]));
        worst = error > worst ? error : worst;
        total += error + 0 * x[i]; /* keeps the NaN that the comparison drops */
    }
#undef K
#undef MOVE
    if (N_INDICATORS > 0) evaluate(s, v, time + h);
    return isfinite(total) ? worst * h / tolerance : HUGE_VAL;
}

static void begin_step(Solver *s, double *v, double time) {
    int i;
    for (i = 0; i < N_STATES; i++) s->start[i] = STATES(v)[i];
    take_slope(s, v, time, 0);
    for (i = 0; i < N_INDICATORS; i++) s->indicators[i] = INDICATORS(v)[i];
}

static double growth(double error) {
    if (error < 1e-3) return 3.5;
    return error < 2000 ? 0.9 * pow(error, -0.2) : 0.2;
}

/* Advance the states from v[0] by `span`. `*step` is the step size to try, kept between calls. */
static const char *integrate(Solver *s, double *v, double span, double tolerance, double *step) {
    const double origin = v[0], sharp = 1e-13 * (1 + fabs(origin) + span);
    const char *failure = "the integration needs too many steps: the model is stiff, or switches "
                          "back and forth without end. Run it as model exchange, or smooth it";
    double done = 0;
    long attempts;
    begin_step(s, v, origin);
    for (attempts = 0; attempts < MAX_ATTEMPTS; attempts++) {
        const double left = span - done;
        const int last = *step == 0 || *step * 1.1 >= left;
        const double h = last ? left : *step * 2 > left ? left / 2 : *step;
        const double error = attempt(s, v, origin + done, h, tolerance);
        if (h > sharp && error > 1) {
            *step = h * growth(error);
        } else if (error > 1e6) {
            failure = "the states diverge, or a derivative is not a finite number";
            break;
        } else if (h > sharp && s->crossed) {
            *step = h / 2;
        } else {
            /* A step that the span cut short says nothing against the longer one. */
            if (!last || *step < h) *step = fmax(h * growth(error), sharp);
            if (last) return NULL;
            done += h;
            begin_step(s, v, origin + done);
        }
    }
    memcpy(STATES(v), s->start, N_STATES * sizeof(double));
    v[0] = origin + done;
    return failure;
}
