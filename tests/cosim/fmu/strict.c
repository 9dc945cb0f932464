/* x' = u - x and y = x + gain u, in FMI 2 or 3. It refuses each call that the standard's state
   machines forbid, and writes it down in the file COMPLAINTS. See strict.py. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "options.h"

enum { OK, DISCARD = 2, ERROR, FATAL };
enum { NEW = 1, INITIALISING = 2, STEPPING = 4, AT_EVENT = 8, IN_TIME = 16, ENDING = 32,
       TERMINATED = 64, BROKEN = 128, RUNNING = STEPPING | AT_EVENT | IN_TIME };
enum { U, Y, X, DER_X, GAIN, TIME, COUNT };

typedef struct {
    double v[COUNT], stop;
    int mode, exchange, event_mode, has_experiment, is_set, is_settled, needs_event;
} Lag;

static int corrupt;

static int complain(Lag *m, const char *call, const char *why) {
    FILE *file = fopen(COMPLAINTS, "a");
    fprintf(file, "%s %s\n", call, why);
    fclose(file);
    if (m) m->mode = BROKEN;
    return ERROR;
}

#define NEED(condition) \
    if (!(condition)) return complain(m, __func__, #condition)
#define IN(modes) \
    NEED(!corrupt); \
    NEED(m->mode & (modes))

static Lag *create(int exchange, int event_mode) {
    if (corrupt) return complain(NULL, __func__, "!corrupt"), NULL;
    Lag *m = calloc(1, sizeof *m);
    m->mode = NEW, m->exchange = exchange, m->event_mode = event_mode, m->v[GAIN] = GAIN_START;
    return m;
}

static int release(Lag *m) {
    NEED(!corrupt);
    return free(m), OK;
}

static int experiment(Lag *m, double start, int has_stop, double stop) {
    IN(NEW);
    NEED(has_stop && stop > start);
    return m->v[TIME] = start, m->stop = stop, m->has_experiment = 1, OK;
}

static int enter_initialisation(Lag *m) {
    IN(NEW);
    NEED(m->has_experiment);
    return m->mode = INITIALISING, OK;
}

static int exit_initialisation(Lag *m) {
    IN(INITIALISING);
    return m->mode = m->exchange || m->event_mode ? AT_EVENT : STEPPING, OK;
}

static int terminate(Lag *m) {
    IN(RUNNING | ENDING);
    return m->mode = TERMINATED, OK;
}

static int get(Lag *m, const unsigned *references, size_t n, double *values) {
    IN(INITIALISING | RUNNING | ENDING | TERMINATED);
    NEED(!m->is_set);
    m->v[Y] = m->v[X] + m->v[GAIN] * m->v[U];
    while (n--) values[n] = m->v[references[n]];
    return OK;
}

static int set(Lag *m, const unsigned *references, size_t n, const double *values) {
    while (n--) {
        NEED(references[n] == U || references[n] == GAIN);
        IN(references[n] == GAIN ? NEW | INITIALISING
                                 : INITIALISING | STEPPING | AT_EVENT | (FMI == 3 ? NEW : 0));
        m->v[references[n]] = values[n];
    }
    return m->is_set = m->mode == STEPPING, m->is_settled = 0, OK;
}

static int step(Lag *m, double point, double size) {
    const double time = point, u = m->v[U];
    IN(STEPPING);
    NEED(!m->needs_event);
    NEED(size > 0 && (!FIXED_STEP || size == FIXED_STEP));
    NEED(fabs(point - m->v[TIME]) <= 1e-15 * fmax(fabs(point), 1));
    NEED(point + size <= m->stop);
    if (FATAL_WHEN) return corrupt = 1, FATAL;
    if (WORK_FILE) { /* the state lives in a file of the working folder */
        FILE *file = fopen("state", "r");
        m->v[X] = 0;
        if (file && (fread(m->v + X, sizeof(double), 1, file) != 1 || fclose(file))) abort();
    }
    m->v[X] += (m->v[X] - u) * expm1(-size);
    if (WORK_FILE) {
        FILE *file = fopen("state", "w");
        fwrite(m->v + X, sizeof(double), 1, file), fclose(file);
    }
    m->v[TIME] = point + size, m->is_set = 0;
    if (ENDS_AT_STOP && m->v[TIME] > m->stop - 1e-9) m->mode = ENDING;
    return OK;
}

static int enter_event(Lag *m) {
    IN(m->event_mode ? STEPPING : IN_TIME);
    return m->mode = AT_EVENT, m->is_settled = m->needs_event = 0, OK;
}

static int settle(Lag *m) {
    IN(AT_EVENT);
    return m->is_settled = 1, OK;
}

static int leave_event(Lag *m, int mode) {
    IN(AT_EVENT);
    NEED(m->is_settled && m->exchange == (mode == IN_TIME));
    return m->mode = mode, OK;
}

static int set_time(Lag *m, double time) {
    IN(IN_TIME);
    NEED(time <= m->stop);
    return m->v[TIME] = time, OK;
}

static int set_state(Lag *m, const double *x, size_t n) {
    IN(IN_TIME);
    NEED(n == 1);
    return m->v[X] = *x, OK;
}

static int give(Lag *m, double *to, size_t n, double value) {
    IN(INITIALISING | AT_EVENT | IN_TIME);
    NEED(m->exchange && n == 1);
    return *to = value, OK;
}

static int complete(Lag *m) {
    IN(IN_TIME);
    if (ENDS_AT_STOP && m->v[TIME] > m->stop - 1e-9) m->mode = ENDING;
    return OK;
}

#if FMI == 2
#define F(name) fmi2##name
typedef int Flag;
Lag *F(Instantiate)(const char *name, int type) { return create(type == 0, 0); }
int F(SetupExperiment)(Lag *m, int a, double b, double start, int has_stop, double stop) {
    return experiment(m, start, has_stop, stop);
}
int F(EnterInitializationMode)(Lag *m) { return enter_initialisation(m); }
int F(GetReal)(Lag *m, const unsigned *r, size_t n, double *v) { return get(m, r, n, v); }
int F(SetReal)(Lag *m, const unsigned *r, size_t n, const double *v) { return set(m, r, n, v); }
int F(DoStep)(Lag *m, double point, double size) {
    const int status = step(m, point, size);
    return m->mode == ENDING ? DISCARD : status;
}
int F(GetBooleanStatus)(Lag *m, int kind, int *v) { return *v = m->mode == ENDING, OK; }
int F(GetRealStatus)(Lag *m, int kind, double *v) { return *v = m->v[TIME], OK; }
int F(NewDiscreteStates)(Lag *m, int *info) { return memset(info, 0, 5 * sizeof *info), settle(m); }
int F(GetDerivatives)(Lag *m, double *v, size_t n) { return give(m, v, n, m->v[U] - m->v[X]); }
#else
#define F(name) fmi3##name
typedef _Bool Flag;
typedef const char *Text;
Lag *F(InstantiateModelExchange)(void) { return create(1, 0); }
Lag *F(InstantiateCoSimulation)(Text a, Text b, Text c, Flag d, Flag e, Flag event_mode) {
    if (event_mode && !EVENT_MODE) return complain(NULL, __func__, "has no event mode"), NULL;
    return create(0, event_mode);
}
int F(EnterInitializationMode)(Lag *m, Flag a, double b, double start, Flag has_stop, double stop) {
    return experiment(m, start, has_stop, stop) ? ERROR : enter_initialisation(m);
}
int F(GetFloat64)(Lag *m, const unsigned *r, size_t n, double *v) { return get(m, r, n, v); }
int F(SetFloat64)(Lag *m, const unsigned *r, size_t n, const double *v) { return set(m, r, n, v); }
int F(DoStep)(Lag *m, double point, double size, Flag a, Flag *event, Flag *ends, Flag *early,
              double *reached) {
    const int status = step(m, point, size);
    *event = m->needs_event = m->event_mode && m->v[X] > 0.01;
    return *ends = m->mode == ENDING, *early = 0, *reached = m->v[TIME], status;
}
int F(EnterStepMode)(Lag *m) { return leave_event(m, STEPPING); }
int F(UpdateDiscreteStates)(Lag *m, Flag *a, Flag *b, Flag *c, Flag *d, Flag *e) {
    return *a = *b = *c = *d = *e = 0, settle(m);
}
int F(GetNumberOfContinuousStates)(Lag *m, size_t *n) { IN(NEW | AT_EVENT); return *n = 1, OK; }
int F(GetNumberOfEventIndicators)(Lag *m, size_t *n) { IN(NEW | AT_EVENT); return *n = 0, OK; }
int F(GetContinuousStateDerivatives)(Lag *m, double *v, size_t n) {
    return give(m, v, n, m->v[U] - m->v[X]);
}
#endif

void F(FreeInstance)(Lag *m) { release(m); }
int F(ExitInitializationMode)(Lag *m) { return exit_initialisation(m); }
int F(Terminate)(Lag *m) { return terminate(m); }
int F(EnterEventMode)(Lag *m) { return enter_event(m); }
int F(EnterContinuousTimeMode)(Lag *m) { return leave_event(m, IN_TIME); }
int F(SetTime)(Lag *m, double time) { return set_time(m, time); }
int F(SetContinuousStates)(Lag *m, const double *x, size_t n) { return set_state(m, x, n); }
int F(GetContinuousStates)(Lag *m, double *v, size_t n) { return give(m, v, n, m->v[X]); }
int F(GetNominalsOfContinuousStates)(Lag *m, double *v, size_t n) { return give(m, v, n, 1); }
int F(CompletedIntegratorStep)(Lag *m, Flag a, Flag *event, Flag *ends) {
    const int status = complete(m);
    return *event = 0, *ends = m->mode == ENDING, status;
}
