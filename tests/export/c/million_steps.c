/* A master that adds up its time, against the plain controller stepped by count. */
#include <stdio.h>

#include "controller.h"
#include "fmi2Functions.h"
#include "variables.h"

#define CHECK(condition) if (!(condition)) return printf("line %d\n", __LINE__), 1

static int allocations;
void *__real_malloc(size_t), *__real_calloc(size_t, size_t);
void *__wrap_malloc(size_t size) { return allocations++, __real_malloc(size); }
void *__wrap_calloc(size_t n, size_t size) { return allocations++, __real_calloc(n, size); }

/* Each `steps` steps of the master span `samples` samples. */
static int drive(long steps, long samples) {
    const fmi2ValueReference y = 1, u = CONTROLLER_NODES + 2;
    const double step = CONTROLLER_SAMPLE_TIME * (double)samples / (double)steps;
    fmi2Component fmu = fmi2Instantiate("c", fmi2CoSimulation, MODEL_TOKEN, "", NULL, 0, 0);
    const int allocated = allocations;
    Controller plain;
    double time = 0, action;
    long k, taken = 0;
    CHECK(fmu && allocated && !fmi2EnterInitializationMode(fmu) && !fmi2ExitInitializationMode(fmu));
    controller_reset(&plain);
    for (k = 0; k < CONTROLLER_NODES; k++) plain.y[k] = CONTROLLER_SETPOINT;
    for (k = 1; k <= 1000000; k++, time += step) {
        plain.y[0] = CONTROLLER_SETPOINT + (double)(k % 101 - 50) * 1e-4;
        for (; taken * steps < k * samples; taken++) CHECK(!controller_step(&plain));
        CHECK(!fmi2SetReal(fmu, &y, 1, plain.y) && !fmi2DoStep(fmu, time, step, 1));
        CHECK(!fmi2GetReal(fmu, &u, 1, &action) && action == plain.u[0]);
    }
    CHECK(allocations == allocated);
    fmi2FreeInstance(fmu);
    return 0;
}

int main(void) { return drive(7, 1) || drive(10, 3) || drive(1, 1) || puts("ok") < 0; }
