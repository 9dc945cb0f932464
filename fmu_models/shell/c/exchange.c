/* Model exchange: the importer integrates the states. */

typedef enum { STATE_VECTOR, DERIVATIVE_VECTOR, INDICATOR_VECTOR, NOMINAL_VECTOR } Vector;

static int check_vector(const Instance *self, const char *call, int modes, const void *values,
                        size_t count, size_t expected) {
    if (check_mode(self, call, modes)) return FAILED;
    if (!self->exchange) return fail(self, call, "this call needs a model exchange instance.");
    if (count == expected && (values || !count)) return OK;
    return fail(self, call, "expected an array of %lu values.", (unsigned long)expected);
}

static int get_vector(Instance *self, const char *call, Vector which, double *values,
                      size_t count) {
    const size_t sizes[] = {N_STATES, N_STATES, N_INDICATORS, N_STATES};
    const int modes = which == NOMINAL_VECTOR ? ANY_MODE : READABLE;
    const int computed = which == DERIVATIVE_VECTOR || which == INDICATOR_VECTOR;
    if (check_vector(self, call, modes, values, count, sizes[which])) return FAILED;
    if (refresh(self, call, computed ? OLD_DERIVATIVES : 0)) return FAILED;
#if CONTINUOUS
    if (count) {
        const double *vectors[] = {STATES(self->v), DERIVATIVES(self->v), INDICATORS(self->v),
                                   state_nominals};
        memcpy(values, vectors[which], count * sizeof *values);
    }
#endif
    return OK;
}

static int set_states(Instance *self, const char *call, const double *values, size_t count) {
    if (check_vector(self, call, AT_EVENT | IN_TIME, values, count, N_STATES)) return FAILED;
    if (count) memcpy(self->v + 1, values, count * sizeof *values);
    self->now.old |= OLD_RESULTS;
    return OK;
}

static int set_time(Instance *self, const char *call, double time) {
    if (check_mode(self, call, AT_EVENT | IN_TIME)) return FAILED;
    if (!isfinite(time)) return fail(self, call, "the time is not a finite number.");
    self->v[0] = time;
    self->now.old |= OLD_RESULTS;
    return OK;
}

static int complete_step(Instance *self, const char *call) {
    return check_mode(self, call, IN_TIME) ? FAILED : refresh(self, call, OLD_OUTPUTS);
}

typedef struct {
    int again, has_next_time;
    double next_time;
} Event;

/* Only a model that takes its own steps has discrete states. Once they have changed, another
 * iteration lets the importer pass the new outputs on. */
static int update_discrete_states(Instance *self, const char *call, Event *event) {
    memset(event, 0, sizeof *event);
    if (check_mode(self, call, AT_EVENT)) return FAILED;
#if !CONTINUOUS
    {
        const char *reason = model_event(self->v, &event->again, &event->next_time);
        if (reason) return model_failed(self, call, reason);
        event->has_next_time = 1;
    }
#endif
    return OK;
}
