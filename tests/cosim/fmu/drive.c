/* A drive, J w' = tau - load - b w, as FMI 2 co-simulation and model exchange. See drives.py.
   It has only the functions that a master needs: there is no fmi2Reset, for one. */
#include <math.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fmi2FunctionTypes.h"
#include "options.h"

enum { W, DER_W, TAU, LOAD, J, B, W_START, POINT, SIZE, DIRECT, FIRST_LOAD, W_MAX, KICK_TIME, EVENTS,
       COUNT };

typedef struct {
    double v[COUNT], time, kick;
    int broken;
    const fmi2CallbackFunctions *callbacks;
} Drive;

static int instances_ever;

#define SAY(d, status, ...) \
    (d)->callbacks->logger((d)->callbacks->componentEnvironment, "drive", status, "", __VA_ARGS__)

static fmi2Status misbehave(Drive *d, const char *where) {
    const double time = d->time, w = d->v[W], tau = d->v[TAU], load = d->v[LOAD];
    if (strcmp(where, WHERE) || !strcmp(FAULT, "") || !(WHEN)) return fmi2OK;
    if (!strcmp(FAULT, "leak")) {
        memset(malloc(110 << 20), 1, 110 << 20);
        printf("leaked in process %d\n", (int)getpid());
        fflush(stdout);
        return fmi2OK;
    }
    if (!strcmp(FAULT, "print")) {
        printf("chatter on stdout\n");
        fprintf(stderr, "chatter on stderr\n");
        return fmi2OK;
    }
    SAY(d, fmi2Error, "the %s seized at %g", "bearing", time);
    if (!strcmp(FAULT, "crash")) raise(SIGSEGV);
    if (!strcmp(FAULT, "abort")) abort();
    if (!strcmp(FAULT, "exit")) exit(0);
    while (!strcmp(FAULT, "hang")) sleep(1);
    if (!strcmp(FAULT, "nan")) d->v[W] = NAN;
    if (!strcmp(FAULT, "inf")) d->v[W] = INFINITY;
    if (!strcmp(FAULT, "warning")) return fmi2Warning;
    if (!strcmp(FAULT, "discard")) return fmi2Discard;
    if (!strcmp(FAULT, "error")) return d->broken = fmi2Error;
    if (!strcmp(FAULT, "fatal")) return d->broken = fmi2Fatal;
    return fmi2OK;
}

static double torque(const Drive *d) { return d->v[TAU] - d->v[LOAD] + d->kick; }

static Drive *usable(void *c) {
    if (((Drive *)c)->broken) abort(); /* the standard forbids the call */
    return c;
}

void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    if (ONCE && instances_ever++) return NULL;
    Drive *d = callbacks->allocateMemory(1, sizeof(Drive));
    d->callbacks = callbacks;
    d->v[J] = d->v[B] = 1;
    d->v[W_MAX] = d->v[KICK_TIME] = 1e30;
    if (misbehave(d, "instantiate") <= fmi2Warning) return d;
    callbacks->freeMemory(d);
    return NULL;
}

void fmi2FreeInstance(void *c) {
    Drive *d = c;
    if (d->broken == fmi2Fatal) abort();
    misbehave(d, "free");
    d->callbacks->freeMemory(d);
}

fmi2Status fmi2SetupExperiment(void *c, int a, double b, double start, int e, double stop) {
    return fmi2OK;
}
fmi2Status fmi2EnterInitializationMode(void *c) { return fmi2OK; }
fmi2Status fmi2Terminate(void *c) { return usable(c), fmi2OK; }

fmi2Status fmi2ExitInitializationMode(void *c) {
    Drive *d = c;
    d->v[W] = d->v[W_START];
    d->v[FIRST_LOAD] = d->v[LOAD];
    return misbehave(d, "initialise");
}

fmi2Status fmi2GetReal(void *c, const unsigned *references, size_t n, double *values) {
    Drive *d = usable(c);
    d->v[DIRECT] = d->v[TAU];
    while (n--) values[n] = d->v[references[n]];
    return misbehave(d, "get");
}

fmi2Status fmi2SetReal(void *c, const unsigned *references, size_t n, const double *values) {
    Drive *d = usable(c);
    while (n--) d->v[references[n]] = values[n];
    return fmi2OK;
}

fmi2Status fmi2DoStep(void *c, double point, double size, int no_rollback) {
    Drive *d = usable(c);
    const double end = torque(d) / d->v[B];
    d->time = d->v[POINT] = point;
    d->v[SIZE] = size;
    d->v[W] = end + (d->v[W] - end) * exp(-size * d->v[B] / d->v[J]);
    return misbehave(d, "step");
}

/* Model exchange has two events: w drops to 0 at w_max, and the torque rises by 1 at kick_time. */
fmi2Status fmi2EnterEventMode(void *c) { return usable(c), fmi2OK; }
fmi2Status fmi2EnterContinuousTimeMode(void *c) { return fmi2OK; }
fmi2Status fmi2SetTime(void *c, double time) { return ((Drive *)c)->time = time, fmi2OK; }

fmi2Status fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    Drive *d = c;
    memset(info, 0, sizeof *info);
    if (d->v[W] >= d->v[W_MAX]) {
        d->v[W] = 0;
        d->v[EVENTS]++;
        info->valuesOfContinuousStatesChanged = info->newDiscreteStatesNeeded = 1;
    }
    if (d->time == d->v[KICK_TIME]) d->kick = 1;
    info->nextEventTimeDefined = !d->kick;
    info->nextEventTime = d->v[KICK_TIME];
    return fmi2OK;
}

fmi2Status fmi2CompletedIntegratorStep(void *c, int no_rollback, int *event, int *ends) {
    return *event = *ends = 0, fmi2OK;
}
fmi2Status fmi2SetContinuousStates(void *c, const double *x, size_t n) {
    return usable(c)->v[W] = *x, fmi2OK;
}
fmi2Status fmi2GetContinuousStates(void *c, double *x, size_t n) {
    return *x = usable(c)->v[W], fmi2OK;
}
fmi2Status fmi2GetNominalsOfContinuousStates(void *c, double *x, size_t n) { return *x = 1, fmi2OK; }
fmi2Status fmi2GetEventIndicators(void *c, double *z, size_t n) {
    return *z = usable(c)->v[W] - usable(c)->v[W_MAX], fmi2OK;
}

fmi2Status fmi2GetDerivatives(void *c, double *dx, size_t n) {
    Drive *d = usable(c);
    const fmi2Status status = misbehave(d, "step");
    *dx = (torque(d) - d->v[B] * d->v[W]) / d->v[J];
    return status;
}
