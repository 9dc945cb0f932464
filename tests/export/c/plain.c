/* Drives controller.c over inputs of every size, and over some that are no numbers. */
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include "controller.h"

#define CHECK(condition) if (!(condition)) return printf("line %d\n", __LINE__), 1

int main(void) {
    static Controller c, before;
    int k, i;
    controller_reset(&c);
    for (k = 0; k < 4000; k++) {
        if (k % 20 == 0) controller_reset(&c);
        for (i = 0; i < CONTROLLER_NODES; i++)
            c.y[i] = CONTROLLER_SETPOINT + sin(k * 7 + i) * pow(10, k % 9 - 6);
        before = c;
        CHECK(controller_preview(&before) == CONTROLLER_OK);
        CHECK(!memcmp(before.s, c.s, sizeof c.s));
        CHECK(controller_step(&c) == CONTROLLER_OK);
        CHECK(!memcmp(before.u, c.u, sizeof c.u));
    }
    c.y[CONTROLLER_NODES - 1] = NAN;
    before = c;
    CHECK(controller_step(&c) == CONTROLLER_BAD_INPUT);
    CHECK(!memcmp(&before, &c, offsetof(Controller, work)));
    return puts("ok") < 0;
}
