/* Two coupled tanks with square-root outflows, whose pumps act after a dead time: FMI 2
   co-simulation with no saved state. Levels are in m, and flows in litres a second. */
#include <math.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fmi2FunctionTypes.h"

enum { H1, H2, RATE1, RATE2, PUMP1, PUMP2, DRAW1, DRAW2, DEAD_TIME, OUTFLOW, AREA, H_START, LIE,
       BETWEEN, COUNT };
enum { SUBSTEPS = 4, MEMORY = 1024 };

typedef struct {
    double v[COUNT], pumped[MEMORY][2];
    long steps;
} Tanks;

static double root(double x) { return x / pow(x * x + 1e-6, 0.25); }

static void derive(double *v, const double *pumped) {
    v[BETWEEN] = 1.5 * (v[H1] - v[H2]) / pow(pow(v[H1] - v[H2], 2) + 0.01, 0.25);
    v[RATE1] = (pumped[0] - v[DRAW1] - v[OUTFLOW] * root(v[H1]) - v[BETWEEN]) / v[AREA];
    v[RATE2] = (pumped[1] - v[DRAW2] - 1.3 * v[OUTFLOW] * root(v[H2]) + v[BETWEEN]) / v[AREA];
}

void *fmi2Instantiate(const char *name, int type, const char *guid, const char *resources,
                      const void *callbacks, int visible, int logging) {
    return calloc(1, sizeof(Tanks));
}

int fmi2SetupExperiment(void *c, int a, double b, double start, int d, double e) {
    double *v = ((Tanks *)c)->v;
    v[DEAD_TIME] = 4, v[OUTFLOW] = 2, v[AREA] = 150, v[H_START] = 0.2, v[LIE] = 1;
    return fmi2OK;
}

int fmi2EnterInitializationMode(void *c) { return fmi2OK; }
int fmi2Terminate(void *c) { return fmi2OK; }
void fmi2FreeInstance(void *c) { free(c); }

int fmi2ExitInitializationMode(Tanks *t) {
    t->v[H1] = t->v[H2] = t->v[H_START];
    return fmi2OK;
}

int fmi2SetReal(Tanks *t, const unsigned *which, size_t count, const double *values) {
    for (size_t i = 0; i < count; i++) t->v[which[i]] = values[i];
    return fmi2OK;
}

int fmi2GetReal(Tanks *t, const unsigned *which, size_t count, double *values) {
    for (size_t i = 0; i < count; i++) values[i] = t->v[which[i]];
    return fmi2OK;
}

int fmi2DoStep(Tanks *t, double time, double size, int final) {
    /* A test can break the plant from outside, for runs in which a drain is open. */
    const char *fault = getenv("TANKS_FAULT");
    if (fault && t->v[DRAW1] != 0 && !strcmp(fault, "crash")) raise(SIGSEGV);
    while (fault && t->v[DRAW1] != 0 && !strcmp(fault, "hang")) sleep(1);
    const long late = lround(t->v[DEAD_TIME] / size);
    for (int i = 0; i < 2; i++) t->pumped[t->steps % MEMORY][i] = fmax(t->v[PUMP1 + i], 0);
    const double *pumped = t->pumped[(t->steps++ + MEMORY - late) % MEMORY];
    for (int k = 0; k < SUBSTEPS; k++) { /* the midpoint rule */
        double middle[COUNT];
        derive(t->v, pumped);
        memcpy(middle, t->v, sizeof middle);
        for (int i = 0; i < 2; i++) middle[H1 + i] += size / SUBSTEPS / 2 * t->v[RATE1 + i];
        derive(middle, pumped);
        for (int i = 0; i < 2; i++) t->v[H1 + i] += size / SUBSTEPS * middle[RATE1 + i];
    }
    derive(t->v, pumped);
    return fmi2OK;
}

/* They know nothing of the dead time, and are too large by the factor `lie`. */
int fmi2GetDirectionalDerivative(Tanks *t, const unsigned *of, size_t rows, const unsigned *by,
                                 size_t columns, const double *seed, double *found) {
    double ends[2][COUNT];
    for (int side = 0; side < 2; side++) {
        memcpy(ends[side], t->v, sizeof t->v);
        for (size_t j = 0; j < columns; j++) ends[side][by[j]] += (side ? 1e-6 : -1e-6) * seed[j];
        derive(ends[side], &ends[side][PUMP1]);
    }
    for (size_t i = 0; i < rows; i++) found[i] = t->v[LIE] * (ends[1][of[i]] - ends[0][of[i]]) / 2e-6;
    return fmi2OK;
}
