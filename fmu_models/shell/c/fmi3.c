/* The functions of FMI 3.0. */

#include "fmi3Functions.h"

#define CALL __func__

typedef const fmi3ValueReference References[];

/* The logger reads # as the mark of a value reference. */
static void send_log(Callback logger, void *environment, const char *name, const char *message) {
    char escaped[1200];
    (void)name;
    double_marks(message, "#", escaped, sizeof escaped);
    ((fmi3LogMessageCallback)logger)(environment, fmi3Error, "logStatusError", escaped);
}

static void clear(fmi3Boolean *flag) {
    if (flag) *flag = fmi3False;
}

const char *fmi3GetVersion(void) { return fmi3Version; }

/* Errors are always logged, and nothing else is. */
fmi3Status fmi3SetDebugLogging(fmi3Instance c, fmi3Boolean on, size_t n, const fmi3String names[]) {
    (void)on, (void)n, (void)names;
    return check_mode(c, CALL, ANY_MODE);
}

fmi3Instance fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                          fmi3Boolean visible, fmi3Boolean logging,
                                          fmi3InstanceEnvironment environment,
                                          fmi3LogMessageCallback logger) {
    (void)resources, (void)visible, (void)logging;
    return instantiate(name, token, 1, (Callback)logger, environment);
}

fmi3Instance fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                         fmi3Boolean visible, fmi3Boolean logging,
                                         fmi3Boolean event_mode, fmi3Boolean early_return,
                                         References required, size_t n,
                                         fmi3InstanceEnvironment environment,
                                         fmi3LogMessageCallback logger,
                                         fmi3IntermediateUpdateCallback update) {
    (void)resources, (void)visible, (void)logging, (void)early_return;
    (void)required, (void)n, (void)update;
    if (!event_mode) return instantiate(name, token, 0, (Callback)logger, environment);
    if (logger) send_log((Callback)logger, environment, name, "This FMU has no event mode.");
    return NULL;
}

void fmi3FreeInstance(fmi3Instance c) { free(c); }

fmi3Status fmi3EnterInitializationMode(fmi3Instance c, fmi3Boolean has_tolerance,
                                       fmi3Float64 tolerance, fmi3Float64 start,
                                       fmi3Boolean has_stop, fmi3Float64 stop) {
    (void)has_stop, (void)stop;
    if (set_experiment(c, CALL, has_tolerance, tolerance, start)) return fmi3Error;
    return change_mode(c, CALL, INSTANTIATED, INITIALIZING);
}

fmi3Status fmi3ExitInitializationMode(fmi3Instance c) { return exit_initialization(c, CALL); }

fmi3Status fmi3Terminate(fmi3Instance c) { return change_mode(c, CALL, RUNNING, TERMINATED); }

fmi3Status fmi3Reset(fmi3Instance c) { return reset(c); }

fmi3Status fmi3GetFloat64(fmi3Instance c, References vr, size_t n, fmi3Float64 values[], size_t m) {
    return get_values(c, CALL, vr, n, values, m);
}

fmi3Status fmi3SetFloat64(fmi3Instance c, References vr, size_t n, const fmi3Float64 values[],
                          size_t m) {
    return set_values(c, CALL, vr, n, values, m);
}

#define OTHER_ACCESS(function, Value)                                                        \
    fmi3Status function(fmi3Instance c, References vr, size_t n, Value values[], size_t m) { \
        (void)vr, (void)values, (void)m;                                                     \
        return only_reals(c, CALL, n);                                                       \
    }
#define OTHER_TYPE(Type) \
    OTHER_ACCESS(fmi3Get##Type, fmi3##Type) OTHER_ACCESS(fmi3Set##Type, const fmi3##Type)
OTHER_TYPE(Float32)
OTHER_TYPE(Int8)
OTHER_TYPE(UInt8)
OTHER_TYPE(Int16)
OTHER_TYPE(UInt16)
OTHER_TYPE(Int32)
OTHER_TYPE(UInt32)
OTHER_TYPE(Int64)
OTHER_TYPE(UInt64)
OTHER_TYPE(Boolean)
OTHER_TYPE(String)

fmi3Status fmi3GetFMUState(fmi3Instance c, fmi3FMUState *state) {
    return save_state(c, CALL, state);
}

fmi3Status fmi3SetFMUState(fmi3Instance c, fmi3FMUState state) {
    return restore_state(c, CALL, state);
}

fmi3Status fmi3FreeFMUState(fmi3Instance c, fmi3FMUState *state) { return free_state(c, state); }

fmi3Status fmi3SerializedFMUStateSize(fmi3Instance c, fmi3FMUState state, size_t *size) {
    return serialized_size(c, CALL, state, size);
}

fmi3Status fmi3SerializeFMUState(fmi3Instance c, fmi3FMUState state, fmi3Byte bytes[], size_t n) {
    return serialize(c, CALL, state, bytes, n);
}

fmi3Status fmi3DeserializeFMUState(fmi3Instance c, const fmi3Byte bytes[], size_t n,
                                   fmi3FMUState *state) {
    return deserialize(c, CALL, bytes, n, state);
}

/* Model exchange */

fmi3Status fmi3EnterEventMode(fmi3Instance c) { return change_mode(c, CALL, IN_TIME, AT_EVENT); }

fmi3Status fmi3UpdateDiscreteStates(fmi3Instance c, fmi3Boolean *again, fmi3Boolean *terminate,
                                    fmi3Boolean *new_nominals, fmi3Boolean *new_states,
                                    fmi3Boolean *has_next_time, fmi3Float64 *next_time) {
    Event event;
    const int status = update_discrete_states(c, CALL, &event);
    clear(terminate), clear(new_nominals), clear(new_states);
    if (again) *again = event.again;
    if (has_next_time) *has_next_time = event.has_next_time;
    if (next_time) *next_time = event.next_time;
    return status;
}

fmi3Status fmi3EnterContinuousTimeMode(fmi3Instance c) {
    return change_mode(c, CALL, AT_EVENT, IN_TIME);
}

fmi3Status fmi3CompletedIntegratorStep(fmi3Instance c, fmi3Boolean no_going_back,
                                       fmi3Boolean *event, fmi3Boolean *terminate) {
    (void)no_going_back;
    clear(event), clear(terminate);
    return complete_step(c, CALL);
}

fmi3Status fmi3SetTime(fmi3Instance c, fmi3Float64 time) { return set_time(c, CALL, time); }

fmi3Status fmi3SetContinuousStates(fmi3Instance c, const fmi3Float64 x[], size_t n) {
    return set_states(c, CALL, x, n);
}

#define VECTOR(function, which)                                           \
    fmi3Status function(fmi3Instance c, fmi3Float64 values[], size_t n) { \
        return get_vector(c, CALL, which, values, n);                     \
    }
VECTOR(fmi3GetContinuousStates, STATE_VECTOR)
VECTOR(fmi3GetContinuousStateDerivatives, DERIVATIVE_VECTOR)
VECTOR(fmi3GetEventIndicators, INDICATOR_VECTOR)
VECTOR(fmi3GetNominalsOfContinuousStates, NOMINAL_VECTOR)

#define COUNT(function, value)                           \
    fmi3Status function(fmi3Instance c, size_t *count) { \
        if (count) *count = value;                       \
        return check_mode(c, CALL, ANY_MODE);            \
    }
COUNT(fmi3GetNumberOfContinuousStates, N_STATES)
COUNT(fmi3GetNumberOfEventIndicators, N_INDICATORS)

/* Co-simulation */

fmi3Status fmi3DoStep(fmi3Instance c, fmi3Float64 time, fmi3Float64 step, fmi3Boolean no_going_back,
                      fmi3Boolean *event, fmi3Boolean *terminate, fmi3Boolean *early,
                      fmi3Float64 *reached) {
    const int status = do_step(c, CALL, time, step);
    (void)no_going_back;
    clear(event), clear(terminate), clear(early);
    if (c && reached) *reached = ((Instance *)c)->v[0];
    return status;
}

/* What the standard wants exported even where it is not offered */

#if defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

fmi3Instance fmi3InstantiateScheduledExecution(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible,
    fmi3Boolean logging, fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger,
    fmi3ClockUpdateCallback update, fmi3LockPreemptionCallback lock,
    fmi3UnlockPreemptionCallback unlock) {
    if (logger) send_log((Callback)logger, environment, name, "This FMU cannot be scheduled.");
    return NULL;
}

#define ABSENT(function, parameters) \
    fmi3Status function parameters { return unsupported(c, CALL); }
#define SOME fmi3Instance c, References vr, size_t n
ABSENT(fmi3GetBinary, (SOME, size_t sizes[], fmi3Binary values[], size_t m))
ABSENT(fmi3SetBinary, (SOME, const size_t sizes[], const fmi3Binary values[], size_t m))
ABSENT(fmi3GetClock, (SOME, fmi3Clock values[]))
ABSENT(fmi3SetClock, (SOME, const fmi3Clock values[]))
ABSENT(fmi3GetNumberOfVariableDependencies, (fmi3Instance c, fmi3ValueReference vr, size_t *n))
ABSENT(fmi3GetVariableDependencies,
       (fmi3Instance c, fmi3ValueReference vr, size_t rows[], fmi3ValueReference known[],
        size_t columns[], fmi3DependencyKind kinds[], size_t n))
ABSENT(fmi3GetDirectionalDerivative, (SOME, References known, size_t m, const fmi3Float64 seed[],
                                      size_t n_seed, fmi3Float64 result[], size_t n_result))
ABSENT(fmi3GetAdjointDerivative, (SOME, References known, size_t m, const fmi3Float64 seed[],
                                  size_t n_seed, fmi3Float64 result[], size_t n_result))
ABSENT(fmi3EnterConfigurationMode, (fmi3Instance c))
ABSENT(fmi3ExitConfigurationMode, (fmi3Instance c))
ABSENT(fmi3GetIntervalDecimal, (SOME, fmi3Float64 times[], fmi3IntervalQualifier kinds[]))
ABSENT(fmi3GetIntervalFraction,
       (SOME, fmi3UInt64 counters[], fmi3UInt64 resolutions[], fmi3IntervalQualifier kinds[]))
ABSENT(fmi3GetShiftDecimal, (SOME, fmi3Float64 shifts[]))
ABSENT(fmi3GetShiftFraction, (SOME, fmi3UInt64 counters[], fmi3UInt64 resolutions[]))
ABSENT(fmi3SetIntervalDecimal, (SOME, const fmi3Float64 times[]))
ABSENT(fmi3SetIntervalFraction, (SOME, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]))
ABSENT(fmi3SetShiftDecimal, (SOME, const fmi3Float64 shifts[]))
ABSENT(fmi3SetShiftFraction, (SOME, const fmi3UInt64 counters[], const fmi3UInt64 resolutions[]))
ABSENT(fmi3EvaluateDiscreteStates, (fmi3Instance c))
ABSENT(fmi3EnterStepMode, (fmi3Instance c))
ABSENT(fmi3GetOutputDerivatives, (SOME, const fmi3Int32 orders[], fmi3Float64 values[], size_t m))
ABSENT(fmi3ActivateModelPartition, (fmi3Instance c, fmi3ValueReference clock, fmi3Float64 time))
