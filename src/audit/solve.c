#include "audit/solve.h"

#include <math.h>

#include "audit/solve_kernels.h"
#include "audit/statistics.h"
#include "base/memory.h"

#define PRIME DK_SOLVE_PRIME

typedef struct solver {
    const dk_round *round;
    dk_solve_score *score;
    size_t width;   /* of an equation: the factors, the right side, and zeros */
    int16_t *rows;  /* row i is zero, or starts with a 1 in column i */
    uint32_t *sums; /* the equation at hand, reduced only where it is read */
    uint32_t *secret;
    size_t rank;
    bool out_of_memory;
} solver;

static uint32_t reduced(int64_t value) {
    return (uint32_t)((value % PRIME + PRIME) % PRIME);
}

static uint32_t inverse(uint32_t value) {
    uint32_t result = 1;
    while (result * value % PRIME != 1)
        result++;
    return result;
}

/* An element of the share less its rounded input: the pad, and any error. */
static uint32_t pad_under(const dk_round *round, size_t element) {
    const dk_blind_layer *layer = round->layer;
    const size_t channels = (size_t)layer->conv.in_c, channel = element % channels;
    const size_t length = layer->items_per_input * dk_conv_inputs(&layer->sent);
    const size_t input = element / length;
    const ptrdiff_t pixel = layer->policy.scheme->source_pixel(layer, element % length / channels);
    float value = 0;
    if (pixel >= 0 && round->scales[input] > 0)
        value = round->clear[input].values[(size_t)pixel * channels + channel] *
                (layer->balance ? layer->balance[channel] : 1) * round->scales[input];
    return reduced((int64_t)((const uint32_t *)round->shares->request)[element] - lrintf(value));
}

static void eliminate(solver *s, const dk_pad_equation *equation, uint32_t pad) {
    const dk_solve_kernels *kernels = DK_SIMD_PICK(dk_solve_kernels);
    const size_t unknowns = equation->unknowns;
    for (size_t i = 0; i < unknowns; i++)
        s->sums[i] = reduced(equation->factors[i]);
    s->sums[unknowns] = pad;
    for (size_t column = 0; column < unknowns; column++) {
        const uint32_t leading = s->sums[column] % PRIME;
        int16_t *row = s->rows + column * s->width;
        const size_t line = column - column % DK_SOLVE_LINE;
        if (leading && row[column]) {
            kernels->add_multiple(s->sums + line, row + line, PRIME - leading, s->width - line);
        } else if (leading) {
            const uint32_t factor = inverse(leading);
            for (size_t i = column; i <= unknowns; i++)
                row[i] = (int16_t)(s->sums[i] % PRIME * factor % PRIME);
            s->rank++;
            return;
        }
    }
}

static void substitute_back(solver *s) {
    for (size_t column = s->rank; column-- > 0;) {
        const int16_t *row = s->rows + column * s->width;
        int64_t rest = row[s->rank];
        for (size_t i = column + 1; i < s->rank; i++)
            rest -= (int64_t)row[i] * s->secret[i];
        s->secret[column] = reduced(rest);
    }
}

static bool make_room(solver *s, size_t unknowns) {
    s->score->unknowns = unknowns;
    s->width = dk_round_up(unknowns + 1, DK_SOLVE_LINE);
    s->rows = calloc(unknowns * s->width, sizeof *s->rows);
    s->sums = calloc(2 * s->width, sizeof *s->sums);
    s->out_of_memory = !s->rows || !s->sums;
    s->secret = s->out_of_memory ? NULL : s->sums + s->width;
    return !s->out_of_memory;
}

static bool take(void *user, const dk_pad_equation *equation) {
    solver *s = user;
    if (!s->width && !make_room(s, equation->unknowns))
        return false;
    const uint32_t pad = pad_under(s->round, equation->element);
    if (s->rank < equation->unknowns) {
        eliminate(s, equation, pad);
        if (s->rank == equation->unknowns)
            substitute_back(s);
        return true;
    }
    int64_t guess = 0;
    for (size_t i = 0; i < equation->unknowns; i++)
        guess += (int64_t)equation->factors[i] * s->secret[i];
    s->score->right += reduced(guess) == pad;
    return ++s->score->guessed < DK_SOLVE_GUESSES;
}

static bool count_equation(void *user, const dk_pad_equation *equation) {
    dk_solve_score *score = user;
    score->unknowns = equation->unknowns;
    return ++score->guessed < equation->unknowns + DK_SOLVE_GUESSES;
}

dk_status dk_solve_for_secret(const dk_round *round, dk_solve_score *score) {
    const dk_scheme *scheme = round->layer->policy.scheme;
    dk_solve_score available = {0};
    DK_TRY(scheme->pad_equations(round, count_equation, &available));
    *score = (dk_solve_score){.unknowns = available.unknowns};
    if (available.guessed < available.unknowns + DK_SOLVE_GUESSES)
        return DK_OK;
    solver s = {.round = round, .score = score};
    const dk_status status = scheme->pad_equations(round, take, &s);
    dk_free_secret(s.rows, score->unknowns * s.width * sizeof *s.rows);
    dk_free_secret(s.sums, 2 * s.width * sizeof *s.sums);
    score->threshold = dk_critical_hits(score->guessed, PRIME, score->guessed, 1);
    return s.out_of_memory ? dk_fail_memory() : status;
}
