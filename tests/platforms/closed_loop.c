/* Closes the loop of two FMU binaries through the master's own C, and prints the plant's outputs.
   loop.h gives the version, the tokens and the value references; the arguments are the binaries. */
#include <stdio.h>
#include <stdlib.h>

#include "loading.h"
#include "lockstep.c"
#include "loop.h"

#ifdef _WIN32
static const Folder here[] = {L"."};
#else
static const Folder here[] = {"."};
#endif

#define CALL(name, type) ((type)find(library, name))
#define GET (FMI == 2 ? "fmi2GetReal" : "fmi3GetFloat64")
#define SET (FMI == 2 ? "fmi2SetReal" : "fmi3SetFloat64")

typedef struct {
    void *instance;
    Transfer transfers[3];
    Plan plan;
} Fmu;

static void *start(void *library, const char *token) {
    typedef const char *Text;
    typedef void *(*New2)(Text, int, Text, Text, void *, int, int);
    typedef void *(*New3)(Text, Text, Text, bool, bool, bool, bool, void *, size_t, void *, void *,
                          void *);
    typedef int (*Setup2)(void *, int, double, double, int, double);
    typedef int (*Enter3)(void *, bool, double, double, bool, double);
    typedef int (*Plain)(void *);
    void *c;
    if (!library) exit(2);
    if (FMI == 2) {
        c = CALL("fmi2Instantiate", New2)("fmu", 1, token, "", NULL, 0, 0);
        if (CALL("fmi2SetupExperiment", Setup2)(c, 0, 0, 0, 0, 0) ||
            CALL("fmi2EnterInitializationMode", Plain)(c) ||
            CALL("fmi2ExitInitializationMode", Plain)(c))
            exit(3);
    } else {
        c = CALL("fmi3InstantiateCoSimulation", New3)("fmu", token, "", 0, 0, 0, 0, 0, 0, 0, 0, 0);
        if (CALL("fmi3EnterInitializationMode", Enter3)(c, 0, 0, 0, 0, 0) ||
            CALL("fmi3ExitInitializationMode", Plain)(c))
            exit(3);
    }
    return c;
}

/* All transfers but the last are sets. */
static void open_fmu(Fmu *fmu, const char *path, const char *token, size_t count,
                     const unsigned *const *references, double *const *values) {
    void *library = load(path);
    fmu->instance = start(library, token);
    for (size_t k = 0; k < count; k++)
        fmu->transfers[k] = (Transfer){find(library, k + 1 < count ? SET : GET), references[k],
                                       NODES, (char *)values[k], NODES, 0};
    fmu->plan = (Plan){FMI, find(library, FMI == 2 ? "fmi2DoStep" : "fmi3DoStep"), &fmu->instance,
                       here, 1, fmu->transfers, count - 1, 1, 0, 0};
}

int main(int count, char **paths) {
    static double y[NODES], u[NODES], d[NODES] = {0.3};
    static Fmu plant, controller;
    if (count != 3) return 1;
    open_fmu(&plant, paths[1], PLANT_TOKEN, 3, (const unsigned *[]){plant_u, plant_d, plant_y},
             (double *[]){u, d, y});
    open_fmu(&controller, paths[2], CONTROLLER_TOKEN, 2,
             (const unsigned *[]){controller_y, controller_u}, (double *[]){y, u});
    for (int node = 0; node < NODES; node++) y[node] = SETPOINT;
    for (int sample = 0; sample < SAMPLES; sample++) {
        const double times[] = {sample * SAMPLE_TIME, SAMPLE_TIME};
        if (!advance(&controller.plan, 0, times, 1) || !advance(&plant.plan, 0, times, 1)) return 4;
        for (int node = 0; node < NODES; node++) printf("%.17g %.17g ", y[node], u[node]);
        printf("\n");
    }
    return 0;
}
