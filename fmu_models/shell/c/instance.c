/* An instance and its life cycle: all that FMI 2 and FMI 3 have in common. */

/* The values that fmi2Status and fmi3Status share. */
enum { OK = 0, FAILED = 3 };

enum {
    INSTANTIATED = 1,
    INITIALIZING = 2,
    STEPPING = 4,
    AT_EVENT = 8,
    IN_TIME = 16,
    TERMINATED = 32,
    BROKEN = 64,
    RUNNING = STEPPING | AT_EVENT | IN_TIME,
    READABLE = INITIALIZING | RUNNING | TERMINATED | BROKEN,
    ANY_MODE = INSTANTIATED | READABLE
};

/* What has to be recomputed before it is read. */
enum { OLD_START = 1, OLD_PARAMETERS = 2, OLD_OUTPUTS = 4, OLD_DERIVATIVES = 8, OLD_LOCALS = 16 };
#define OLD_RESULTS (OLD_OUTPUTS | OLD_DERIVATIVES | OLD_LOCALS)

#define DEFAULT_TOLERANCE 1e-9
#define TIGHTEST_TOLERANCE 1e-14

typedef struct {
    int32_t mode, old;
    double tolerance, step;
} Status;

typedef void (*Callback)(void);

typedef struct {
    Status now;
    double v[N_VALUES + N_SCRATCH];
#if CONTINUOUS
    Solver solver;
#endif
    int exchange; /* model exchange, as against co-simulation */
    Callback logger;
    void *environment;
    char name[];
} Instance;

static void send_log(Callback logger, void *environment, const char *name, const char *message);

static void double_marks(const char *text, const char *marks, char *out, size_t size) {
    size_t used = 0;
    for (; *text && used < size - 2; text++) {
        if (strchr(marks, *text)) out[used++] = *text;
        out[used++] = *text;
    }
    out[used] = 0;
}

static int fail(const Instance *self, const char *call, const char *format, ...) {
    char message[600];
    const int used = snprintf(message, sizeof message, "%s: ", call);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message + used, sizeof message - (size_t)used, format, arguments);
    va_end(arguments);
    if (self && self->logger) send_log(self->logger, self->environment, self->name, message);
    return FAILED;
}

static const char *mode_text(int mode) {
    switch (mode) {
    case INSTANTIATED: return "before initialization";
    case INITIALIZING: return "in initialization mode";
    case STEPPING: return "in step mode";
    case AT_EVENT: return "in event mode";
    case IN_TIME: return "in continuous-time mode";
    case TERMINATED: return "after termination";
    default: return "after an error; reset the instance or restore a state";
    }
}

static int check_mode(const Instance *self, const char *call, int modes) {
    if (!self) return FAILED;
    if (self->now.mode & modes) return OK;
    return fail(self, call, "this call is not allowed %s.", mode_text(self->now.mode));
}

static int change_mode(Instance *self, const char *call, int from, int to) {
    if (check_mode(self, call, from)) return FAILED;
    self->now.mode = to;
    return OK;
}

static int model_failed(Instance *self, const char *call, const char *reason) {
    if (self->now.mode != INITIALIZING) self->now.mode = BROKEN;
    return fail(self, call, "at time %.9g, %s.", self->v[0], reason);
}

static int reset(Instance *self) {
    const Status fresh = {INSTANTIATED, OLD_START | OLD_RESULTS, DEFAULT_TOLERANCE, 0};
    if (!self) return FAILED;
    self->now = fresh;
    memset(self->v, 0, sizeof self->v);
    memcpy(self->v, start_values, sizeof start_values);
    return OK;
}

static Instance *instantiate(const char *name, const char *token, int exchange, Callback logger,
                             void *environment) {
    const char *problem = NULL;
    Instance *self = NULL;
    if (!name || !*name)
        problem = "Cannot instantiate: the instance needs a name.";
    else if (!token || strcmp(token, MODEL_TOKEN))
        problem = "Cannot instantiate: the token (GUID) is not that of modelDescription.xml.";
    else if (!(self = calloc(1, sizeof *self + strlen(name) + 1)))
        problem = "Cannot instantiate: out of memory.";
    if (problem) {
        if (logger) send_log(logger, environment, name ? name : "", problem);
        return NULL;
    }
    memcpy(self->name, name, strlen(name) + 1);
    self->exchange = exchange;
    self->logger = logger;
    self->environment = environment;
    reset(self);
    return self;
}

/* Recompute what is out of date among `wanted`, and all that it rests on. */
static int refresh(Instance *self, const char *call, int wanted) {
    const int old = self->now.old & (wanted | OLD_START | OLD_PARAMETERS);
    const char *reason = NULL;
    if (!old || self->now.mode & (INSTANTIATED | BROKEN)) return OK;
#if CONTINUOUS
    if (old & (OLD_START | OLD_PARAMETERS)) reason = model_parameters(self->v);
#endif
    if (!reason && old & OLD_START) reason = model_initialize(self->v);
    if (!reason && old & OLD_OUTPUTS) reason = model_outputs(self->v);
    if (reason) return model_failed(self, call, reason);
#if CONTINUOUS
    if (old & OLD_DERIVATIVES) model_derivatives(self->v);
    if (old & OLD_LOCALS) model_locals(self->v);
#endif
    self->now.old &= ~old;
    return OK;
}

static int set_experiment(Instance *self, const char *call, int has_tolerance, double tolerance,
                          double start_time) {
    if (check_mode(self, call, INSTANTIATED)) return FAILED;
    if (!isfinite(start_time)) return fail(self, call, "the start time is not a finite number.");
    /* A looser tolerance is passed over, so that results do not depend on the master. */
    if (has_tolerance && tolerance > 0 && tolerance < DEFAULT_TOLERANCE)
        self->now.tolerance = fmax(tolerance, TIGHTEST_TOLERANCE);
    self->v[0] = start_time;
    return OK;
}

static int exit_initialization(Instance *self, const char *call) {
    if (check_mode(self, call, INITIALIZING) || refresh(self, call, OLD_OUTPUTS)) return FAILED;
    self->now.mode = self->exchange ? AT_EVENT : STEPPING;
    return OK;
}

static int do_step(Instance *self, const char *call, double time, double step) {
    const char *reason;
    if (check_mode(self, call, STEPPING)) return FAILED;
    if (!(step > 0) || !isfinite(step))
        return fail(self, call, "the step size must be positive and finite, not %g.", step);
    if (!(fabs(time - self->v[0]) <= 1e-3 * step + 1e-7 * fabs(self->v[0])))
        return fail(self, call, "the step starts at %.17g, but the FMU is at time %.17g.", time,
                    self->v[0]);
    if (refresh(self, call, 0)) return FAILED;
    self->v[0] = time;
#if CONTINUOUS
    reason = integrate(&self->solver, self->v, step, self->now.tolerance, &self->now.step);
#else
    reason = model_step(self->v, step);
#endif
    if (reason) return model_failed(self, call, reason);
    self->v[0] = time + step;
    self->now.old |= OLD_RESULTS;
    return refresh(self, call, OLD_OUTPUTS); /* a failed assertion must fail its own step */
}

static int unsupported(const Instance *self, const char *call) {
    return fail(self, call, "this FMU does not offer the call; see modelDescription.xml.");
}
