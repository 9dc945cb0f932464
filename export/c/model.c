/* The controller behind the FMI shell: a sample clock, and the values of controller.h. */

#define CONTROLLER_API static inline /* so that several FMUs' sources link into one program */
#include "controller.c"

/* The FMU's variables, from v[1] on, are the members of a Controller up to its work space. */
#define SIGNAL_BYTES offsetof(Controller, work)
/* The time until the next sample, in samples. Counting down from the last sample, as against up
 * from the start, keeps rounding from adding up over a long run. */
#define WAIT(v) (v)[N_VARIABLES]
/* Model exchange has its samples at times that it announces, counted from the start. */
#define START(v) (v)[N_VARIABLES + 1]
#define TAKEN(v) (v)[N_VARIABLES + 2]

#define MAX_SAMPLES_IN_A_STEP 1e9

static const char *call(int (*function)(Controller *), double *v) {
    Controller *controller = (Controller *)(v + N_VALUES);
    memcpy(controller, v + 1, SIGNAL_BYTES);
    if (function(controller) != CONTROLLER_OK)
        return "the inputs are so large that the controller's result is not a finite number";
    memcpy(v + 1, controller, SIGNAL_BYTES);
    return NULL;
}

static const char *model_initialize(double *v) {
    START(v) = v[0];
    return call(controller_preview, v);
}

/* The outputs are held from one sample to the next. */
static const char *model_outputs(double *v) {
    (void)v;
    return NULL;
}

/* Take each sample that falls in the step, its start included and its end left out. */
static const char *model_step(double *v, double step) {
    const double samples = step / CONTROLLER_SAMPLE_TIME;
    /* What rounding in the master's times may amount to, but never a whole step. */
    const double slack = fmin(1e-6 * (1 + fmin(samples, 1e3)) +
                                  1e-15 * fabs(v[0]) / CONTROLLER_SAMPLE_TIME,
                              0.25 * fmin(samples, 1));
    double wait;
    if (samples > MAX_SAMPLES_IN_A_STEP) return "the step spans more than a billion samples";
    for (wait = WAIT(v) - samples; wait < -slack; wait += 1) {
        const char *reason = call(controller_step, v);
        if (reason) return reason;
    }
    WAIT(v) = wait > slack ? wait : 0;
    return NULL;
}

/* Take the sample that is due, and any that the importer has stepped over. */
static const char *model_event(double *v, int *changed, double *next_time) {
    const double due = (v[0] - START(v) + 1e-15 * fabs(v[0])) / CONTROLLER_SAMPLE_TIME + 1e-6;
    if (due - TAKEN(v) > MAX_SAMPLES_IN_A_STEP) return "more than a billion samples are due";
    for (; TAKEN(v) <= due; TAKEN(v) += 1, *changed = 1) {
        const char *reason = call(controller_step, v);
        if (reason) return reason;
    }
    *next_time = START(v) + TAKEN(v) * CONTROLLER_SAMPLE_TIME;
    return NULL;
}
