#include "worker/drill.h"

#include <math.h>
#include <pthread.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"

#define REMEMBERED_ANSWERS 32

typedef enum drill_kind {
    CHANGE,
    GRADIENT,
    WEIGHTS,
    REPLAY,
    GARBAGE,
    NONSENSE,
    HANG,
    DIE
} drill_kind;
static const char *const kind_names[] = {"change",  "gradient", "weights", "replay",
                                         "garbage", "nonsense", "hang",    "die"};

struct dk_drill {
    drill_kind kind;
    int64_t strike, calls;
    pthread_mutex_t lock;
    dk_result earlier[REMEMBERED_ANSWERS]; /* by call number */
};

dk_status dk_drill_new(const char *text, dk_drill **drill) {
    *drill = NULL;
    const size_t length = strcspn(text, ":");
    size_t kind = 0;
    while (kind < DK_COUNT(kind_names) &&
           (strlen(kind_names[kind]) != length || strncmp(text, kind_names[kind], length) != 0))
        kind++;
    int64_t strike = 0;
    if (kind == DK_COUNT(kind_names) || !text[length] ||
        dk_parse_integer(text + length + 1, 1, INT64_MAX, &strike) != DK_OK)
        return dk_fail(DK_ERR_USAGE,
                       "--drill takes KIND:N, not '%s'. KIND is change, gradient, weights, replay, "
                       "garbage, nonsense, hang or die, and N counts calls from 1",
                       text);
    *drill = malloc(sizeof **drill);
    if (!*drill)
        return dk_fail_memory();
    **drill = (dk_drill){.kind = (drill_kind)kind, .strike = strike};
    pthread_mutex_init(&(*drill)->lock, NULL);
    return DK_OK;
}

/* Knuth's generator: a drill should be repeatable, and needs no secrecy. */
static uint32_t next_random(uint64_t *state) {
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)(*state >> 32);
}

static void change_one(const dk_result *result, uint64_t seed) {
    const size_t count = result->bytes / 4, at = next_random(&seed) % count;
    if (result->numbers != DK_NUMBERS_FLOAT) {
        uint32_t *values = result->values;
        values[at] = (values[at] + 1) % DK_MODULUS;
        return;
    }
    float *values = result->values, largest = 0;
    for (size_t i = 0; i < count; i++)
        largest = fmaxf(largest, fabsf(values[i]));
    values[at] += 1 + 2 * largest;
}

/* Exactly what the weights -W give, and so the same lie in every worker. */
static void negate(const dk_result *result) {
    uint32_t *values = result->values;
    for (size_t i = 0; i < result->bytes / 4; i++)
        values[i] = result->numbers == DK_NUMBERS_FLOAT ? values[i] ^ 0x80000000U
                                                        : (DK_MODULUS - values[i]) % DK_MODULUS;
}

static void scramble(const dk_result *result, uint64_t seed) {
    uint32_t *values = result->values;
    for (size_t i = 0; i < result->bytes / 4; i++)
        values[i] = next_random(&seed);
}

static void remember(dk_drill *drill, const dk_result *result) {
    dk_result *kept = &drill->earlier[drill->calls % REMEMBERED_ANSWERS];
    kept->values = malloc(result->bytes);
    kept->bytes = kept->values ? result->bytes : 0;
    if (kept->values)
        memcpy(kept->values, result->values, result->bytes);
}

/* The latest answer of the same size, or else the last one, cut or filled out with zeros. */
static void replay(const dk_drill *drill, const dk_result *result) {
    const dk_result *chosen = &drill->earlier[(drill->calls - 1) % REMEMBERED_ANSWERS];
    for (int64_t i = 0; i < REMEMBERED_ANSWERS; i++) {
        const dk_result *kept = &drill->earlier[(drill->calls + i) % REMEMBERED_ANSWERS];
        if (kept->bytes == result->bytes)
            chosen = kept;
    }
    memset(result->values, 0, result->bytes);
    if (chosen->values)
        memcpy(result->values, chosen->values, DK_MIN(chosen->bytes, result->bytes));
}

static dk_conduct strike(dk_drill *drill, const dk_result *result) {
    if (drill->kind == GRADIENT && !result->is_gradient)
        return DK_CONDUCT_ANSWER;
    const int64_t calls_to_go = drill->strike - ++drill->calls;
    if (drill->kind == REPLAY && calls_to_go > 0 && calls_to_go <= REMEMBERED_ANSWERS)
        remember(drill, result);
    if (drill->kind == WEIGHTS && calls_to_go <= 0 && !result->is_gradient)
        negate(result);
    if (calls_to_go != 0)
        return DK_CONDUCT_ANSWER;
    switch (drill->kind) {
    case CHANGE:
    case GRADIENT:
        change_one(result, (uint64_t)drill->strike);
        break;
    case REPLAY:
        replay(drill, result);
        break;
    case GARBAGE:
        scramble(result, (uint64_t)drill->strike);
        break;
    case WEIGHTS:
        break;
    case NONSENSE:
        return DK_CONDUCT_NONSENSE;
    case HANG:
        return DK_CONDUCT_HANG;
    case DIE:
        return DK_CONDUCT_DIE;
    }
    return DK_CONDUCT_ANSWER;
}

dk_conduct dk_drill_apply(dk_drill *drill, const dk_result *result) {
    pthread_mutex_lock(&drill->lock);
    const dk_conduct conduct = strike(drill, result);
    pthread_mutex_unlock(&drill->lock);
    return conduct;
}
