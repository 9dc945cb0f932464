/* The whole FMU as one translation unit. Only the FMI functions have external linkage, and their
 * names begin with the model identifier, so that several FMUs link into one program. A shared
 * library has them without it (for FMI 3, write FMI3):
 *
 *   cc -std=c99 -O2 -shared -fPIC -Istandard -DFMI2_OVERRIDE_FUNCTION_PREFIX fmu.c -lm
 */
#include <math.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#include "model.c"

#if CONTINUOUS
#include "solver.c"
#endif

#include "instance.c"
#include "values.c"
#include "snapshot.c"
#include "exchange.c"

#if FMI_VERSION == 2
#include "fmi2.c"
#else
#include "fmi3.c"
#endif
