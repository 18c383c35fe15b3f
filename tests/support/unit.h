/* What every unit test needs: cmocka, a status assertion, seeded values and a scratch folder. */
#ifndef DK_TESTS_UNIT_H
#define DK_TESTS_UNIT_H

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#include "base/status.h"

/* fail_msg does not return; abort() tells static analysis so. */
#define require(condition)                                                                         \
    do {                                                                                           \
        if (!(condition)) {                                                                        \
            fail_msg("%s is false (last error: %s)", #condition, dk_last_error());                 \
            abort();                                                                               \
        }                                                                                          \
    } while (0)

#define assert_ok(call) require((call) == DK_OK)

/* The call must fail with `status` and a reason that contains `words`. */
#define assert_fails(call, status, words)                                                          \
    do {                                                                                           \
        require((call) == (status));                                                               \
        require(strstr(dk_last_error(), (words)) != NULL);                                         \
    } while (0)

/* The only way to skip. Fails the test unless tests/expected-skips.txt lists `lack`. */
void skip_for(const char *lack, const char *reason);
#undef skip

/* A repeatable stream; any number is a good seed. */
uint64_t seeded_next(uint64_t *state);
/* Uniform in [least, most]. */
int seeded_int(uint64_t *state, int least, int most);
/* Uniform in [-1, 1). */
float seeded_float(uint64_t *state);

/* A path inside a folder that is removed when the test program ends. */
typedef struct scratch_path {
    char text[512];
} scratch_path;
scratch_path scratch(const char *name);

#endif
