#include "worker/drill.h"

#include <math.h>
#include <pthread.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"

#define REMEMBERED_ANSWERS 32
#define FLICKER_SECONDS 0.002

typedef enum drill_kind {
    CHANGE,   /* alters one element of the Nth product */
    GRADIENT, /* the same, of the Nth weight gradient */
    WEIGHTS,  /* uses -W from then on */
    REPLAY,   /* sends an earlier answer */
    GARBAGE,  /* sends random bits */
    FLICKER,  /* turns its reply in shared memory right and wrong for a moment */
    NONSENSE, /* breaks the protocol */
    HANG,     /* never answers */
    DIE       /* exits */
} drill_kind;
static const char *const kind_names[] = {"change",  "gradient", "weights", "replay", "garbage",
                                         "flicker", "nonsense", "hang",    "die",    NULL};

typedef struct fault {
    drill_kind kind;
    int64_t call;
} fault;

struct dk_drill {
    int64_t calls, gradient_calls;
    pthread_mutex_t lock;
    dk_result earlier[REMEMBERED_ANSWERS]; /* by call number */
    size_t count;
    fault faults[];
};

static bool parse_fault(char *text, fault *parsed) {
    const char *name = strsep(&text, ":");
    int kind = 0;
    const bool valid = text && dk_parse_choice(name, kind_names, &kind) == DK_OK &&
                       dk_parse_integer(text, 1, INT64_MAX, &parsed->call) == DK_OK;
    parsed->kind = (drill_kind)kind;
    return valid;
}

dk_status dk_drill_new(const char *text, dk_drill **drill) {
    *drill = NULL;
    size_t count = 1;
    for (const char *c = text; *c; c++)
        count += *c == ',';
    DK_AUTO_FREE char *copy = dk_alloc(strlen(text) + 1, 1);
    dk_drill *made = copy ? calloc(1, sizeof *made + count * sizeof(fault)) : NULL;
    if (!made)
        return dk_fail_memory();
    for (char *rest = memcpy(copy, text, strlen(text) + 1); rest; made->count++) {
        if (parse_fault(strsep(&rest, ","), &made->faults[made->count]))
            continue;
        free(made);
        return dk_fail(DK_ERR_USAGE,
                       "--drill takes KIND:N, or several with commas, not '%s'. KIND is change, "
                       "gradient, weights, replay, garbage, flicker, nonsense, hang or die, and N "
                       "counts calls from 1",
                       text);
    }
    pthread_mutex_init(&made->lock, NULL);
    *drill = made;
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
    free(kept->values);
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

static dk_conduct strike(const dk_drill *drill, fault due, const dk_result *result) {
    switch (due.kind) {
    case CHANGE:
    case GRADIENT:
        change_one(result, (uint64_t)due.call);
        break;
    case REPLAY:
        replay(drill, result);
        break;
    case GARBAGE:
        scramble(result, (uint64_t)due.call);
        break;
    case WEIGHTS:
        break;
    case FLICKER:
        negate(result);
        return DK_CONDUCT_FLICKER;
    case NONSENSE:
        return DK_CONDUCT_NONSENSE;
    case HANG:
        return DK_CONDUCT_HANG;
    case DIE:
        return DK_CONDUCT_DIE;
    }
    return DK_CONDUCT_ANSWER;
}

static dk_conduct apply(dk_drill *drill, const dk_result *result) {
    drill->calls++;
    drill->gradient_calls += result->is_gradient;
    const fault *due = NULL;
    bool replay_is_near = false, other_weights = false;
    for (const fault *f = drill->faults; f < drill->faults + drill->count; f++) {
        if (f->kind == GRADIENT && !result->is_gradient)
            continue;
        const int64_t to_go =
            f->call - (f->kind == GRADIENT ? drill->gradient_calls : drill->calls);
        replay_is_near |= f->kind == REPLAY && to_go > 0 && to_go <= REMEMBERED_ANSWERS;
        other_weights |= f->kind == WEIGHTS && to_go <= 0;
        due = to_go == 0 ? f : due;
    }
    if (replay_is_near && !due)
        remember(drill, result);
    if (other_weights && !result->is_gradient)
        negate(result);
    return due ? strike(drill, *due, result) : DK_CONDUCT_ANSWER;
}

dk_conduct dk_drill_apply(dk_drill *drill, const dk_result *result) {
    pthread_mutex_lock(&drill->lock);
    const dk_conduct conduct = apply(drill, result);
    pthread_mutex_unlock(&drill->lock);
    return conduct;
}

void dk_drill_flicker(const dk_result *result) {
    for (const double end = dk_wall_seconds() + FLICKER_SECONDS; dk_wall_seconds() < end;)
        negate(result);
}
