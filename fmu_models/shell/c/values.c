/* Reading and setting variables. */

/* The letters of variable_kinds: parameter, tunable, input, output with a start value, local with
 * a start value; and of those that cannot be set: output, derivative, local, time. */
static int settable_in(char kind) {
    if (kind == 'i') return INSTANTIATED | INITIALIZING | RUNNING;
    if (kind == 't') return INSTANTIATED | INITIALIZING | STEPPING | AT_EVENT;
    return kind == 'p' || kind == 'O' || kind == 'L' ? INSTANTIATED | INITIALIZING : 0;
}

static int refuse_value(const Instance *self, const char *call, uint32_t reference, double value) {
    const size_t named = sizeof variable_names / sizeof *variable_names;
    const char *name = reference < named ? variable_names[reference] : "the variable";
    const int modes = settable_in(variable_kinds[reference]);
    if (modes & self->now.mode)
        return fail(self, call, "%s (value reference %lu) must be finite, not %g. Nothing was set.",
                    name, (unsigned long)reference, value);
    return fail(self, call, "%s (value reference %lu) cannot be set %s.", name,
                (unsigned long)reference, modes ? mode_text(self->now.mode) : "at all");
}

static int unknown_reference(const Instance *self, const char *call, uint32_t reference) {
    return fail(self, call, "no variable has the value reference %lu.", (unsigned long)reference);
}

static int check_arrays(const Instance *self, const char *call, int modes, const void *references,
                        size_t count, const void *values, size_t n_values) {
    if (check_mode(self, call, modes)) return FAILED;
    if (count && (!references || !values)) return fail(self, call, "an array is NULL.");
    if (count == n_values) return OK;
    return fail(self, call, "%lu value references need as many values, not %lu.",
                (unsigned long)count, (unsigned long)n_values);
}

/* Either all the values are set, or none is. */
static int set_values(Instance *self, const char *call, const uint32_t *references, size_t count,
                      const double *values, size_t n_values) {
    const int modes = INSTANTIATED | INITIALIZING | RUNNING;
    int old = OLD_RESULTS;
    size_t i;
    if (check_arrays(self, call, modes, references, count, values, n_values)) return FAILED;
    for (i = 0; i < count; i++) {
        const uint32_t reference = references[i];
        if (reference >= N_REFERENCES) return unknown_reference(self, call, reference);
        if (variable_kinds[reference] == 'i' && isfinite(values[i])) continue;
        if (!(settable_in(variable_kinds[reference]) & self->now.mode) || !isfinite(values[i]))
            return refuse_value(self, call, reference, values[i]);
        old |= OLD_PARAMETERS;
    }
    for (i = 0; i < count; i++) self->v[references[i]] = values[i];
    self->now.old |= self->now.mode & RUNNING ? old : old | OLD_START;
    return OK;
}

static int get_values(Instance *self, const char *call, const uint32_t *references, size_t count,
                      double *values, size_t n_values) {
    int wanted = OLD_OUTPUTS;
    size_t i;
    /* Before initialization a read gives the start value. */
    if (check_arrays(self, call, ANY_MODE, references, count, values, n_values)) return FAILED;
    for (i = 0; i < count; i++) {
        char kind;
        if (references[i] >= N_REFERENCES) return unknown_reference(self, call, references[i]);
        kind = variable_kinds[references[i]];
        if (self->now.mode == INSTANTIATED && !settable_in(kind))
            return check_mode(self, call, READABLE);
        if (kind == 'd' || kind == 'l') wanted |= OLD_DERIVATIVES | OLD_LOCALS;
    }
    if (refresh(self, call, wanted)) return FAILED;
    for (i = 0; i < count; i++) values[i] = self->v[references[i]];
    return OK;
}

static int only_reals(const Instance *self, const char *call, size_t count) {
    if (!self) return FAILED;
    return count ? fail(self, call, "all variables of this FMU are 64-bit reals.") : OK;
}
