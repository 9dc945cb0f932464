/* The functions of FMI 2.0. */

#include "fmi2Functions.h"

#define CALL __func__

/* The logger of FMI 2 reads % as a format and # as the mark of a value reference. */
static void send_log(Callback logger, void *environment, const char *name, const char *message) {
    char escaped[1200];
    double_marks(message, "%#", escaped, sizeof escaped);
    ((fmi2CallbackLogger)logger)(environment, name, fmi2Error, "logStatusError", escaped);
}

const char *fmi2GetTypesPlatform(void) { return fmi2TypesPlatform; }

const char *fmi2GetVersion(void) { return fmi2Version; }

/* Errors are always logged, and nothing else is. */
fmi2Status fmi2SetDebugLogging(fmi2Component c, fmi2Boolean on, size_t n, const fmi2String names[]) {
    (void)on, (void)n, (void)names;
    return check_mode(c, CALL, ANY_MODE);
}

fmi2Component fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                              const fmi2CallbackFunctions *callbacks, fmi2Boolean visible,
                              fmi2Boolean logging) {
    (void)resources, (void)visible, (void)logging;
    return instantiate(name, guid, type == fmi2ModelExchange,
                       callbacks ? (Callback)callbacks->logger : NULL,
                       callbacks ? callbacks->componentEnvironment : NULL);
}

void fmi2FreeInstance(fmi2Component c) { free(c); }

fmi2Status fmi2SetupExperiment(fmi2Component c, fmi2Boolean has_tolerance, fmi2Real tolerance,
                               fmi2Real start, fmi2Boolean has_stop, fmi2Real stop) {
    (void)has_stop, (void)stop;
    return set_experiment(c, CALL, has_tolerance, tolerance, start);
}

fmi2Status fmi2EnterInitializationMode(fmi2Component c) {
    return change_mode(c, CALL, INSTANTIATED, INITIALIZING);
}

fmi2Status fmi2ExitInitializationMode(fmi2Component c) { return exit_initialization(c, CALL); }

fmi2Status fmi2Terminate(fmi2Component c) { return change_mode(c, CALL, RUNNING, TERMINATED); }

fmi2Status fmi2Reset(fmi2Component c) { return reset(c); }

fmi2Status fmi2GetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n, fmi2Real value[]) {
    return get_values(c, CALL, vr, n, value, n);
}

fmi2Status fmi2SetReal(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                       const fmi2Real value[]) {
    return set_values(c, CALL, vr, n, value, n);
}

#define OTHER_TYPE(function, Value)                                                                \
    fmi2Status function(fmi2Component c, const fmi2ValueReference vr[], size_t n, Value value[]) { \
        (void)vr, (void)value;                                                                     \
        return only_reals(c, CALL, n);                                                             \
    }
OTHER_TYPE(fmi2GetInteger, fmi2Integer)
OTHER_TYPE(fmi2GetBoolean, fmi2Boolean)
OTHER_TYPE(fmi2GetString, fmi2String)
OTHER_TYPE(fmi2SetInteger, const fmi2Integer)
OTHER_TYPE(fmi2SetBoolean, const fmi2Boolean)
OTHER_TYPE(fmi2SetString, const fmi2String)

fmi2Status fmi2GetFMUstate(fmi2Component c, fmi2FMUstate *state) {
    return save_state(c, CALL, state);
}

fmi2Status fmi2SetFMUstate(fmi2Component c, fmi2FMUstate state) {
    return restore_state(c, CALL, state);
}

fmi2Status fmi2FreeFMUstate(fmi2Component c, fmi2FMUstate *state) { return free_state(c, state); }

fmi2Status fmi2SerializedFMUstateSize(fmi2Component c, fmi2FMUstate state, size_t *size) {
    return serialized_size(c, CALL, state, size);
}

fmi2Status fmi2SerializeFMUstate(fmi2Component c, fmi2FMUstate state, fmi2Byte bytes[], size_t n) {
    return serialize(c, CALL, state, bytes, n);
}

fmi2Status fmi2DeSerializeFMUstate(fmi2Component c, const fmi2Byte bytes[], size_t n,
                                   fmi2FMUstate *state) {
    return deserialize(c, CALL, bytes, n, state);
}

/* Model exchange */

fmi2Status fmi2EnterEventMode(fmi2Component c) {
    return change_mode(c, CALL, AT_EVENT | IN_TIME, AT_EVENT);
}

fmi2Status fmi2NewDiscreteStates(fmi2Component c, fmi2EventInfo *info) {
    Event event;
    const int status = update_discrete_states(c, CALL, &event);
    if (info) {
        memset(info, 0, sizeof *info);
        info->newDiscreteStatesNeeded = event.again;
        info->nextEventTimeDefined = event.has_next_time;
        info->nextEventTime = event.next_time;
    }
    return status;
}

fmi2Status fmi2EnterContinuousTimeMode(fmi2Component c) {
    return change_mode(c, CALL, AT_EVENT, IN_TIME);
}

fmi2Status fmi2CompletedIntegratorStep(fmi2Component c, fmi2Boolean no_going_back,
                                       fmi2Boolean *event, fmi2Boolean *terminate) {
    (void)no_going_back;
    if (event) *event = fmi2False;
    if (terminate) *terminate = fmi2False;
    return complete_step(c, CALL);
}

fmi2Status fmi2SetTime(fmi2Component c, fmi2Real time) { return set_time(c, CALL, time); }

fmi2Status fmi2SetContinuousStates(fmi2Component c, const fmi2Real x[], size_t n) {
    return set_states(c, CALL, x, n);
}

#define VECTOR(function, which)                                         \
    fmi2Status function(fmi2Component c, fmi2Real values[], size_t n) { \
        return get_vector(c, CALL, which, values, n);                   \
    }
VECTOR(fmi2GetContinuousStates, STATE_VECTOR)
VECTOR(fmi2GetDerivatives, DERIVATIVE_VECTOR)
VECTOR(fmi2GetEventIndicators, INDICATOR_VECTOR)
VECTOR(fmi2GetNominalsOfContinuousStates, NOMINAL_VECTOR)

/* Co-simulation */

fmi2Status fmi2DoStep(fmi2Component c, fmi2Real time, fmi2Real step, fmi2Boolean no_going_back) {
    (void)no_going_back;
    return do_step(c, CALL, time, step);
}

fmi2Status fmi2GetRealStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Real *value) {
    if (check_mode(c, CALL, READABLE)) return fmi2Error;
    if (kind != fmi2LastSuccessfulTime || !value) return fmi2Discard;
    *value = ((Instance *)c)->v[0];
    return fmi2OK;
}

fmi2Status fmi2GetBooleanStatus(fmi2Component c, const fmi2StatusKind kind, fmi2Boolean *value) {
    if (check_mode(c, CALL, READABLE)) return fmi2Error;
    if (kind != fmi2Terminated || !value) return fmi2Discard;
    *value = fmi2False;
    return fmi2OK;
}

#define NO_STATUS(function, Value)                                                  \
    fmi2Status function(fmi2Component c, const fmi2StatusKind kind, Value *value) { \
        (void)kind, (void)value;                                                    \
        return check_mode(c, CALL, READABLE) ? fmi2Error : fmi2Discard;             \
    }
NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetIntegerStatus, fmi2Integer)
NO_STATUS(fmi2GetStringStatus, fmi2String)

/* What the standard wants exported even where it is not offered */

fmi2Status fmi2CancelStep(fmi2Component c) { return unsupported(c, CALL); }

fmi2Status fmi2GetDirectionalDerivative(fmi2Component c, const fmi2ValueReference unknown[],
                                        size_t m, const fmi2ValueReference known[], size_t n,
                                        const fmi2Real seed[], fmi2Real result[]) {
    (void)unknown, (void)m, (void)known, (void)n, (void)seed, (void)result;
    return unsupported(c, CALL);
}

fmi2Status fmi2SetRealInputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                       const fmi2Integer order[], const fmi2Real value[]) {
    (void)vr, (void)n, (void)order, (void)value;
    return unsupported(c, CALL);
}

fmi2Status fmi2GetRealOutputDerivatives(fmi2Component c, const fmi2ValueReference vr[], size_t n,
                                        const fmi2Integer order[], fmi2Real value[]) {
    (void)vr, (void)n, (void)order, (void)value;
    return unsupported(c, CALL);
}
