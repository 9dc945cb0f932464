/* Tanks, level' = gain q - leak level, as FMI 3 co-simulation and model exchange. See tanks.py. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fmi3FunctionTypes.h"

enum { TIME, N, Q, LEVEL, DER_LEVEL, LEAK, LEVEL_START, GAUGE, TRIM, PUMPS, REVERSED, LABEL, LENGTH,
       STOP_TIME, RESOURCE };
enum { MOST = 16 };

typedef struct {
    double v[RESOURCE + 1][MOST];
    bool configuring;
} Tanks;

static size_t size_of(const Tanks *t, unsigned r) { return r >= Q && r <= GAUGE ? t->v[N][0] : 1; }

static double inflow(const Tanks *t, size_t i) {
    return (t->v[REVERSED][0] ? -1 : 1) * t->v[PUMPS][0] * t->v[Q][i] + t->v[TRIM][0];
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                          bool visible, bool logging, void *environment,
                                          fmi3LogMessageCallback log) {
    char path[4096];
    snprintf(path, sizeof path, "%sdébit max.txt", resources);
    FILE *file = fopen(path, "r");
    if (!file) return log(environment, fmi3Error, "", "no resource file"), NULL;
    Tanks *t = calloc(1, sizeof *t);
    if (fscanf(file, "%lf", t->v[RESOURCE]) != 1) abort();
    fclose(file);
    for (int i = 0; i < MOST; i++) t->v[LEAK][i] = 1;
    t->v[N][0] = 3, t->v[PUMPS][0] = 1, t->v[STOP_TIME][0] = 1e30;
    return t;
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                         bool visible, bool logging, bool events, bool early,
                                         const unsigned *intermediate, size_t count,
                                         void *environment, fmi3LogMessageCallback log,
                                         fmi3IntermediateUpdateCallback update) {
    return fmi3InstantiateModelExchange(name, token, resources, visible, logging, environment, log);
}

void fmi3FreeInstance(void *t) { free(t); }
int fmi3Terminate(Tanks *t) { return 0; }
int fmi3EnterConfigurationMode(Tanks *t) { return t->configuring = true, 0; }
int fmi3ExitConfigurationMode(Tanks *t) { return t->configuring = false, 0; }
int fmi3EnterInitializationMode(Tanks *t, bool a, double b, double c, bool d, double e) { return 0; }
int fmi3ExitInitializationMode(Tanks *t) {
    return memcpy(t->v[LEVEL], t->v[LEVEL_START], sizeof t->v[LEVEL]), 0;
}

#define ACCESS(Name, Type)                                                                     \
    int fmi3Get##Name(Tanks *t, const unsigned *r, size_t n, Type *values, size_t count) {     \
        memcpy(t->v[GAUGE], t->v[LEVEL], sizeof t->v[LEVEL]);                                  \
        for (; n--; r++)                                                                       \
            for (size_t i = 0; i < size_of(t, *r); i++, count--) *values++ = t->v[*r][i];      \
        return count ? fmi3Error : fmi3OK;                                                     \
    }                                                                                          \
    int fmi3Set##Name(Tanks *t, const unsigned *r, size_t n, const Type *values, size_t count) { \
        for (; n--; r++) {                                                                     \
            if ((*r == N) != t->configuring) return fmi3Error;                                 \
            for (size_t i = 0; i < size_of(t, *r); i++, count--) t->v[*r][i] = *values++;      \
        }                                                                                      \
        return count ? fmi3Error : fmi3OK;                                                     \
    }
ACCESS(Float64, double)
ACCESS(Float32, float)
ACCESS(UInt64, uint64_t)
ACCESS(Int8, int8_t)
ACCESS(Boolean, bool)

int fmi3SetString(Tanks *t, const unsigned *r, size_t n, const char *const *values, size_t count) {
    return t->v[LENGTH][0] = strlen(*values), 0;
}

int fmi3DoStep(Tanks *t, double point, double size, bool no_rollback, bool *event, bool *ends,
               bool *early, double *reached) {
    for (size_t i = 0; i < t->v[N][0]; i++) {
        const double end = inflow(t, i) / t->v[LEAK][i];
        t->v[LEVEL][i] = end + (t->v[LEVEL][i] - end) * exp(-size * t->v[LEAK][i]);
    }
    *event = *early = false, *reached = point + size, *ends = point >= t->v[STOP_TIME][0];
    return 0;
}

int fmi3EnterEventMode(Tanks *t) { return 0; }
int fmi3EnterContinuousTimeMode(Tanks *t) { return 0; }
int fmi3SetTime(Tanks *t, double time) { return t->v[TIME][0] = time, 0; }
int fmi3GetNumberOfContinuousStates(Tanks *t, size_t *n) { return *n = t->v[N][0], 0; }
int fmi3GetNumberOfEventIndicators(Tanks *t, size_t *n) { return *n = 0; }
int fmi3CompletedIntegratorStep(Tanks *t, bool no_rollback, bool *event, bool *ends) {
    return *event = *ends = false;
}
int fmi3UpdateDiscreteStates(Tanks *t, bool *again, bool *ends, bool *nominals, bool *states,
                             bool *timed, double *time) {
    *timed = true, *time = t->v[STOP_TIME][0], *ends = t->v[TIME][0] >= *time;
    return *again = *nominals = *states = false;
}
int fmi3SetContinuousStates(Tanks *t, const double *x, size_t n) {
    return memcpy(t->v[LEVEL], x, n * sizeof *x), 0;
}
int fmi3GetContinuousStates(Tanks *t, double *x, size_t n) {
    return memcpy(x, t->v[LEVEL], n * sizeof *x), 0;
}
int fmi3GetNominalsOfContinuousStates(Tanks *t, double *x, size_t n) {
    while (n--) x[n] = 1;
    return 0;
}
int fmi3GetContinuousStateDerivatives(Tanks *t, double *dx, size_t n) {
    while (n--) dx[n] = inflow(t, n) - t->v[LEAK][n] * t->v[LEVEL][n];
    return 0;
}
