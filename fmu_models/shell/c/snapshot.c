/* Saving, restoring and serializing the state of an instance. */

typedef struct {
    char token[40]; /* so that another model's state is refused */
    Status now;
    double v[N_VALUES];
} Snapshot;

static int is_ours(const Snapshot *snapshot) {
    return snapshot && !memcmp(snapshot->token, MODEL_TOKEN, sizeof MODEL_TOKEN);
}

static int check_snapshot(const Instance *self, const char *call, const Snapshot *snapshot) {
    if (!self) return FAILED;
    return is_ours(snapshot) ? OK : fail(self, call, "this is not a state of this FMU.");
}

static int save_state(Instance *self, const char *call, void **state) {
    Snapshot *snapshot;
    if (!self || !state) return fail(self, call, "the place for the state is NULL.");
    if (*state && check_snapshot(self, call, *state)) return FAILED;
    snapshot = *state ? *state : calloc(1, sizeof *snapshot);
    if (!snapshot) return fail(self, call, "out of memory.");
    memcpy(snapshot->token, MODEL_TOKEN, sizeof MODEL_TOKEN);
    snapshot->now = self->now;
    memcpy(snapshot->v, self->v, sizeof snapshot->v);
    *state = snapshot;
    return OK;
}

static int restore_state(Instance *self, const char *call, const Snapshot *snapshot) {
    if (check_snapshot(self, call, snapshot)) return FAILED;
    if (snapshot->now.mode & (self->exchange ? STEPPING : AT_EVENT | IN_TIME))
        return fail(self, call, "the state was saved under the other kind of interface.");
    self->now = snapshot->now;
    memcpy(self->v, snapshot->v, sizeof snapshot->v);
    return OK;
}

static int free_state(const Instance *self, void **state) {
    if (!self) return FAILED;
    if (state) {
        free(*state);
        *state = NULL;
    }
    return OK;
}

static int serialized_size(const Instance *self, const char *call, const void *state,
                           size_t *size) {
    if (check_snapshot(self, call, state)) return FAILED;
    if (!size) return fail(self, call, "the place for the size is NULL.");
    *size = sizeof(Snapshot);
    return OK;
}

static int serialize(const Instance *self, const char *call, const void *state, void *bytes,
                     size_t size) {
    if (check_snapshot(self, call, state)) return FAILED;
    if (!bytes || size < sizeof(Snapshot))
        return fail(self, call, "the state needs %lu bytes.", (unsigned long)sizeof(Snapshot));
    memcpy(bytes, state, sizeof(Snapshot));
    return OK;
}

static int deserialize(const Instance *self, const char *call, const void *bytes, size_t size,
                       void **state) {
    Snapshot *snapshot;
    if (!self || !state) return fail(self, call, "the place for the state is NULL.");
    if (!bytes || size != sizeof *snapshot || memcmp(bytes, MODEL_TOKEN, sizeof MODEL_TOKEN))
        return fail(self, call, "these bytes are not a whole state of this FMU.");
    if (!(snapshot = malloc(size))) return fail(self, call, "out of memory.");
    *state = memcpy(snapshot, bytes, size);
    return OK;
}
