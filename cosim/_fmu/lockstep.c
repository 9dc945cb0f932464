/* Steps many co-simulation instances in one call from Python. lockstep.py mirrors the structs. */
#include <stdbool.h>
#include <stddef.h>

#ifdef _WIN32
#include <wchar.h>
#define EXPORT __declspec(dllexport)
typedef const wchar_t *Folder;
#define enter_folder _wchdir
#else
#include <unistd.h>
#define EXPORT
typedef const char *Folder;
#define enter_folder chdir
#endif

typedef void (*Function)(void);
typedef int (*Access2)(void *, const unsigned *, size_t, void *);
typedef int (*Access3)(void *, const unsigned *, size_t, void *, size_t);
typedef int (*Step2)(void *, double, double, int);
typedef int (*Step3)(void *, double, double, bool, bool *, bool *, bool *, double *);

/* One get or set call. Each lane's values are `stride` bytes after those of the lane before. */
typedef struct {
    Function function;
    const unsigned *references;
    size_t reference_count;
    char *values;
    size_t value_count;
    size_t stride;
} Transfer;

typedef struct {
    size_t version;
    Function do_step;
    void **instances; /* NULL for a lane that has failed */
    const Folder *folders; /* each lane's working folder; NULL if they have none */
    size_t lanes;
    const Transfer *transfers; /* the sets, then the gets */
    size_t sets;
    size_t gets;
    /* Where a lane stopped: the status, or OK if the FMU asked to end; and the number of the
       call, counting the sets, the steps and the gets in that order. */
    int status;
    size_t call;
} Plan;

static int transfer(const Plan *plan, const Transfer *t, size_t lane) {
    void *instance = plan->instances[lane], *values = t->values + lane * t->stride;
    if (plan->version == 2)
        return ((Access2)t->function)(instance, t->references, t->reference_count, values);
    return ((Access3)t->function)(instance, t->references, t->reference_count, values,
                                  t->value_count);
}

static int step(const Plan *plan, const double *start_and_size, size_t lane, bool *ends) {
    void *instance = plan->instances[lane];
    bool event = false, early = false;
    double reached = 0;
    if (plan->version == 2)
        return ((Step2)plan->do_step)(instance, start_and_size[0], start_and_size[1], 1);
    return ((Step3)plan->do_step)(instance, start_and_size[0], start_and_size[1], true, &event,
                                  ends, &early, &reached);
}

/* Advances the lanes from `lane` on. Returns the first that stops, or `lanes` if none does. */
EXPORT size_t advance(Plan *plan, size_t lane, const double *steps, size_t step_count) {
    const size_t calls = plan->sets + step_count + plan->gets;
    for (; lane < plan->lanes; lane++) {
        /* A folder can be gone only if the FMU removed it, and has no use for it. */
        if (plan->folders && plan->instances[lane]) (void)!enter_folder(plan->folders[lane]);
        for (size_t call = 0; call < calls && plan->instances[lane]; call++) {
            bool ends = false;
            int status;
            if (call < plan->sets)
                status = transfer(plan, plan->transfers + call, lane);
            else if (call < plan->sets + step_count)
                status = step(plan, steps + 2 * (call - plan->sets), lane, &ends);
            else
                status = transfer(plan, plan->transfers + call - step_count, lane);
            if (status < 0 || status > 1 || ends) {
                plan->status = status;
                plan->call = call;
                return lane;
            }
        }
    }
    return lane;
}
