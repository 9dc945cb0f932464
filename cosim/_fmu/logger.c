/* The logger of FMI 2 takes printf's arguments, which ctypes cannot pass to Python. */
#include <stdarg.h>
#include <stdio.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT
#endif

typedef void (*Sink)(void *, const char *, int, const char *, const char *);

static Sink sink;

static void format(void *environment, const char *name, int status, const char *category,
                   const char *message, ...) {
    char line[2048];
    va_list arguments;
    va_start(arguments, message);
    vsnprintf(line, sizeof line, message ? message : "", arguments);
    va_end(arguments);
    sink(environment, name, status, category, line);
}

/* The logger is the first member of fmi2CallbackFunctions. */
EXPORT void addLoggerProxy(Sink *logger) {
    sink = *logger;
    *logger = (Sink)(void (*)(void))format;
}
