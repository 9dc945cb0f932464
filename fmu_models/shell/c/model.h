/* What a model gives to the FMI shell.
 *
 * All that a model knows lives in one array of doubles, v, which belongs to the instance:
 *
 *   v[0]                            the time
 *   v[1 .. N_VARIABLES)             the variables; the index is the value reference
 *   v[N_VARIABLES .. N_VALUES)      private values: zero at the start, saved with the FMU state
 *   v[N_VALUES .. + N_SCRATCH)      scratch space, not saved
 *
 * A callback returns NULL, or a constant string that says why it failed. The FMU is a single
 * translation unit (fmu.c), so a model defines its callbacks as static functions in model.c.
 */
#ifndef MODEL_H
#define MODEL_H

#include "variables.h"

/* Compute the initial state from the start values. Called again whenever one of them changes
 * during initialisation, so it must not build on its own earlier results. */
static const char *model_initialize(double *v);

/* Bring the outputs up to date. Called before a read that follows any change, and after
 * model_initialize. It must not advance the state. */
static const char *model_outputs(double *v);

#if CONTINUOUS
/* The N_STATES states start at v[1]. Their derivatives follow them. */
#define STATES(v) ((v) + 1)
#define DERIVATIVES(v) ((v) + 1 + N_STATES)
/* The N_INDICATORS values whose change of sign marks a jump in the equations. */
#define INDICATORS(v) ((v) + N_VARIABLES)

/* Recompute the parameters that depend on tunable ones. */
static const char *model_parameters(double *v);
/* Compute the derivatives and the indicators. */
static void model_derivatives(double *v);
/* Compute the local variables. */
static void model_locals(double *v);
#else
/* Advance from the time v[0] by `step`, which is positive. The shell then moves v[0]. */
static const char *model_step(double *v, double step);
/* In model exchange, handle an event at the time v[0]. Sets `changed` if any variable changes,
 * and the time of the next event. */
static const char *model_event(double *v, int *changed, double *next_time);
#endif

#endif
