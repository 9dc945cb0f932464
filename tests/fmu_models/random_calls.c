/* Calls an FMU in random order with good and bad arguments, for the sanitizers to watch.
 * A call must be logged if and only if it is refused. */
#include "fmu.c"

static long logged;

#if FMI_VERSION == 2
static void logger(void *environment, const char *name, fmi2Status status, const char *category,
                   const char *message, ...) {
    (void)environment, (void)name, (void)status, (void)category;
    logged += *message != 0;
}
static const fmi2CallbackFunctions callbacks = {logger, NULL, NULL, NULL, NULL};
#define EITHER(two, three) fmi2##two
#define NEW(exchange) \
    fmi2Instantiate("i", exchange ? fmi2ModelExchange : fmi2CoSimulation, MODEL_TOKEN, "", &callbacks, 0, 0)
#else
static void logger(void *environment, fmi3Status status, const char *category, const char *message) {
    (void)environment, (void)status, (void)category;
    logged += *message != 0;
}
#define EITHER(two, three) fmi3##three
#define NEW(exchange)                                                                  \
    (exchange ? fmi3InstantiateModelExchange("i", MODEL_TOKEN, "", 0, 0, NULL, logger) \
              : fmi3InstantiateCoSimulation("i", MODEL_TOKEN, "", 0, 0, 0, 0, NULL, 0, NULL, logger, NULL))
#endif
#define BOTH(call) EITHER(call, call)

static double x[N_STATES + N_INDICATORS + 2];
static char bytes[sizeof(Snapshot)];
static void *state;

static int call(Instance *c, int which) {
    const uint32_t vr = (uint32_t)rand() % (N_REFERENCES + 2);
    const size_t n = N_STATES + (size_t)(rand() % 4 == 0), size = sizeof bytes - rand() % 2;
    double value = rand() % 8 ? 1 + rand() % 3 : NAN;
    const double time = c->v[0] + (rand() % 8 == 0), step = rand() % 8 ? 0.01 : -1;
    void *copy = NULL;
    int status;
    switch (which) {
    case 0: return EITHER(EnterInitializationMode(c), EnterInitializationMode(c, 0, 0, 0, 0, 0));
    case 1: return BOTH(ExitInitializationMode(c));
    case 2: return EITHER(SetReal(c, &vr, 1, &value), SetFloat64(c, &vr, 1, &value, 1));
    case 3: return EITHER(GetReal(c, &vr, 1, &value), GetFloat64(c, &vr, 1, &value, 1));
    case 4: return EITHER(GetReal(c, NULL, 1, NULL), GetFloat64(c, &vr, 1, &value, 2));
    case 5: return EITHER(DoStep(c, time, step, 1), DoStep(c, time, step, 1, NULL, NULL, NULL, NULL));
    case 6: return EITHER(GetFMUstate(c, &state), GetFMUState(c, &state));
    case 7: return EITHER(SetFMUstate(c, state), SetFMUState(c, state));
    case 8: return EITHER(SerializeFMUstate, SerializeFMUState)(c, state, (void *)bytes, size);
    case 9:
        status = EITHER(DeSerializeFMUstate, DeserializeFMUState)(c, (void *)bytes, size, &copy);
        EITHER(FreeFMUstate, FreeFMUState)(c, &copy);
        return status;
    case 10: return BOTH(EnterContinuousTimeMode(c));
    case 11: return BOTH(EnterEventMode(c));
    case 12: return BOTH(SetTime(c, value));
    case 13: return BOTH(SetContinuousStates(c, x, n));
    case 14: return BOTH(GetContinuousStates(c, x, n));
    case 15: return EITHER(GetDerivatives, GetContinuousStateDerivatives)(c, x, n);
    case 16: return BOTH(GetEventIndicators(c, x, N_INDICATORS));
    case 17: return BOTH(CompletedIntegratorStep(c, 1, NULL, NULL));
    case 18: return EITHER(GetInteger(c, &vr, 1, NULL), GetInt32(c, &vr, 1, NULL, 1));
    case 19: return rand() % 8 ? 0 : BOTH(Terminate(c));
    default: return rand() % 4 ? 0 : BOTH(Reset(c));
    }
}

int main(void) {
    Instance *instances[] = {NEW(0), NEW(1)};
    long passed[21] = {0}, k;
    for (k = 0; k < 20000; k++) {
        const int which = rand() % 21;
        const long before = logged;
        const int status = call(instances[rand() % 2], which);
        if ((status != 0) != (logged > before)) return printf("call %d: log and status differ", which);
        passed[which] += !status;
    }
    for (k = 0; k < 21; k++)
        if (!passed[k] != (k == 4 || k == 18)) return printf("call %ld passed %ld times", k, passed[k]);
    if (!BOTH(Reset(NULL)) || !BOTH(Terminate(NULL))) return printf("NULL was taken");
    EITHER(FreeFMUstate, FreeFMUState)(instances[0], &state);
    BOTH(FreeInstance(instances[0]));
    BOTH(FreeInstance(instances[1]));
    return 0;
}
