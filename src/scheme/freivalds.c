#include "scheme/freivalds.h"

#include <string.h>

#include "base/memory.h"
#include "base/phase.h"
#include "ops/window.h"

/* The challenge as it falls on one tensor. The output is a side with a 1x1 kernel. */
typedef struct side {
    dk_window window;
    size_t channels, slots, inputs;
    uint32_t *first_entry, *entry_slots; /* as in dk_tally */
    int32_t *rows;                       /* [in_h][kernel_h][check] */
    int32_t *columns;                    /* [inputs][entry][check] */
    uint64_t *filters;                   /* [kernel_h], each laid out like the sums of a dk_tally */
} side;

struct dk_freivalds {
    const dk_pass_kernels *kernels;
    size_t span; /* S: the output columns that have one factor b */
    side in, out;
};

/* Longer spans spare multiplications in every pixel, and add some at the end of every row. */
static size_t span_for(const dk_window *w, size_t inputs) {
    const size_t columns = inputs * (size_t)w->out_w;
    if (w->kernel_w <= w->stride_w || w->dilation_w > 1 || columns < 48)
        return 1;
    size_t span = columns < 112 ? 2 : columns < 448 ? 4 : 8;
    /* All spans have the same filters, so none can be cut short. */
    while ((size_t)w->out_w % span)
        span--;
    return span;
}

/* Of the input that a tap reads for an output, within the inputs of that output's span. */
static size_t slot_of(const dk_window *w, size_t span, size_t output, size_t tap) {
    return output % span * (size_t)w->stride_w + tap;
}

static side side_for(const dk_conv *conv, dk_side which, size_t inputs) {
    const dk_window *w = &conv->window;
    const size_t span = span_for(w, inputs);
    side s = {.window = *w, .channels = (size_t)conv->in_c, .inputs = inputs};
    if (which == DK_OUTPUTS) {
        s.window = (dk_window){w->out_h, w->out_w, w->out_h, w->out_w, 1, 1, 1, 1, 1, 1, 0, 0};
        s.channels = (size_t)conv->out_c;
    }
    s.slots = slot_of(&s.window, span, span - 1, (size_t)s.window.kernel_w);
    return s;
}

static size_t most_entries(const side *s) {
    return (size_t)s->window.out_w * (size_t)s->window.kernel_w;
}

static size_t row_bytes(const side *s) {
    return (size_t)s->window.in_h * (size_t)s->window.kernel_h * DK_CHECKS * sizeof *s->rows;
}

static size_t column_bytes(const side *s) {
    return s->inputs * most_entries(s) * DK_CHECKS * sizeof *s->columns;
}

static size_t sum_count(const side *s) {
    return s->slots * dk_slot_sums(s->channels);
}

static size_t filter_bytes(const side *s) {
    return (size_t)s->window.kernel_h * sum_count(s) * sizeof *s->filters;
}

size_t dk_freivalds_bytes(const dk_conv *conv, size_t inputs) {
    const side in = side_for(conv, DK_INPUTS, inputs), out = side_for(conv, DK_OUTPUTS, inputs);
    return filter_bytes(&in) + filter_bytes(&out) + column_bytes(&in) + column_bytes(&out);
}

static dk_status side_allocate(side *s) {
    s->first_entry = calloc((size_t)s->window.in_w + 1, sizeof *s->first_entry);
    s->entry_slots = calloc(most_entries(s), sizeof *s->entry_slots);
    s->rows = calloc(1, row_bytes(s));
    s->columns = calloc(1, column_bytes(s));
    s->filters = dk_alloc(1, filter_bytes(s));
    if (!s->first_entry || !s->entry_slots || !s->rows || !s->columns || !s->filters)
        return dk_fail_memory();
    memset(s->filters, 0, filter_bytes(s));
    return DK_OK;
}

static void side_release(side *s) {
    free(s->first_entry);
    free(s->entry_slots);
    dk_free_secret(s->rows, row_bytes(s));
    dk_free_secret(s->columns, column_bytes(s));
    dk_free_secret(s->filters, filter_bytes(s));
}

/* Gives each (input row, tap) the factor a, [out_h][check], of the output row that it feeds. */
static void spread_rows(side *s, const int32_t *a) {
    const dk_window *w = &s->window;
    for (int tap = 0; tap < w->kernel_h; tap++) {
        const int offset = tap * w->dilation_h - w->pad_top;
        const dk_span span = dk_outputs_inside(offset, w->stride_h, w->in_h, w->out_h);
        for (int y = span.first; y < span.end; y++)
            memcpy(s->rows + ((size_t)(y * w->stride_h + offset) * w->kernel_h + tap) * DK_CHECKS,
                   a + (size_t)y * DK_CHECKS, DK_CHECKS * sizeof *a);
    }
}

/* Gives each input column an entry for each span that it feeds, with that span's factor b,
 * [out_w][inputs][check]. */
static void spread_columns(side *s, size_t span, const int32_t *b) {
    const dk_window *w = &s->window;
    uint32_t count = 0;
    for (int x = 0; x < w->in_w; s->first_entry[++x] = count) {
        size_t last = SIZE_MAX;
        for (int tap = 0; tap < w->kernel_w; tap++) {
            const int reach = x + w->pad_left - tap * w->dilation_w;
            const size_t output = (size_t)(reach / w->stride_w);
            if (reach < 0 || reach % w->stride_w || output >= (size_t)w->out_w ||
                output / span == last)
                continue;
            last = output / span;
            for (size_t n = 0; n < s->inputs; n++)
                memcpy(s->columns + (n * most_entries(s) + count) * DK_CHECKS,
                       b + (last * s->inputs + n) * DK_CHECKS, DK_CHECKS * sizeof *b);
            s->entry_slots[count++] = (uint32_t)slot_of(w, span, output, (size_t)tap);
        }
    }
}

/* Takes the factors u, [out_c][span][check], to the outputs, and through the weights to the inputs.
 */
static void spread_channels(dk_freivalds *check, const dk_conv *conv, const int16_t *weights,
                            const int32_t *u) {
    const side *in = &check->in, *out = &check->out;
    const dk_window *w = &conv->window;
    const size_t group_in = in->channels / (size_t)conv->groups;
    const size_t group_out = out->channels / (size_t)conv->groups;
    for (size_t o = 0; o < out->channels; o++, weights += dk_conv_terms(conv))
        for (size_t x = 0; x < check->span; x++, u += DK_CHECKS) {
            for (size_t i = 0; i < DK_CHECKS; i++)
                out->filters[x * dk_slot_sums(out->channels) + dk_sum_index(i, o)] = (uint64_t)u[i];
            const int16_t *tap = weights;
            for (size_t ky = 0; ky < (size_t)w->kernel_h; ky++)
                for (size_t kx = 0; kx < (size_t)w->kernel_w; kx++, tap += group_in)
                    check->kernels->weigh(tap, u, o / group_out * group_in, group_in,
                                          in->filters + ky * sum_count(in) +
                                              slot_of(w, check->span, x, kx) *
                                                  dk_slot_sums(in->channels));
        }
}

static dk_status draw(dk_freivalds *check, const dk_conv *conv, const int16_t *weights,
                      size_t inputs, dk_noise *noise) {
    *check = (dk_freivalds){DK_SIMD_PICK(dk_pass_kernels), span_for(&conv->window, inputs),
                            side_for(conv, DK_INPUTS, inputs), side_for(conv, DK_OUTPUTS, inputs)};
    DK_TRY(side_allocate(&check->in));
    DK_TRY(side_allocate(&check->out));
    const size_t a = (size_t)conv->window.out_h * DK_CHECKS;
    const size_t b = (size_t)conv->window.out_w * inputs * DK_CHECKS;
    const size_t bytes = (a + b + (size_t)conv->out_c * check->span * DK_CHECKS) * sizeof(int32_t);
    int32_t *factors = dk_alloc(bytes, 1);
    if (!factors)
        return dk_fail_memory();
    const dk_status status = dk_noise_bytes(noise, factors, bytes);
    if (status == DK_OK) {
        spread_rows(&check->in, factors);
        spread_rows(&check->out, factors);
        spread_columns(&check->in, check->span, factors + a);
        spread_columns(&check->out, check->span, factors + a);
        spread_channels(check, conv, weights, factors + a + b);
    }
    dk_free_secret(factors, bytes);
    return status;
}

dk_status dk_freivalds_new(const dk_conv *conv, const int16_t *weights, size_t inputs,
                           dk_noise *noise, dk_freivalds **check) {
    *check = calloc(1, sizeof **check);
    const dk_status status = *check ? draw(*check, conv, weights, inputs, noise) : dk_fail_memory();
    if (status != DK_OK) {
        dk_freivalds_free(*check);
        *check = NULL;
    }
    return status;
}

void dk_freivalds_free(dk_freivalds *check) {
    if (!check)
        return;
    side_release(&check->in);
    side_release(&check->out);
    free(check);
}

size_t dk_freivalds_scratch_bytes(const dk_freivalds *check) {
    return check ? DK_MAX(sum_count(&check->in), sum_count(&check->out)) * sizeof(uint64_t) : 0;
}

dk_tally dk_freivalds_tally(const dk_freivalds *check, const dk_conv *conv, dk_side which) {
    const bool in = which == DK_INPUTS;
    dk_tally tally = {.pixels = (size_t)(in ? conv->window.in_w : conv->window.out_w),
                      .channels = (size_t)(in ? conv->in_c : conv->out_c)};
    if (!check)
        return tally;
    const side *s = in ? &check->in : &check->out;
    tally.first_entry = s->first_entry;
    tally.slots = s->entry_slots;
    tally.entries = most_entries(s);
    tally.challenges = s->columns;
    tally.period = check->span * (size_t)s->window.stride_w;
    return tally;
}

dk_tally dk_freivalds_begin_row(const dk_freivalds *check, const dk_conv *conv, dk_side which,
                                uint64_t *scratch) {
    dk_tally tally = dk_freivalds_tally(check, conv, which);
    if (check)
        tally.sums = memset(
            scratch, 0, sum_count(which == DK_INPUTS ? &check->in : &check->out) * sizeof *scratch);
    return tally;
}

dk_tally dk_freivalds_begin_pass(const dk_freivalds *check, const dk_conv *conv, dk_side which,
                                 uint64_t *scratch) {
    dk_tally tally = dk_freivalds_tally(check, conv, which);
    if (!check || !dk_conv_is_dense(conv) || tally.channels % DK_CHECK_BLOCK)
        return dk_freivalds_begin_row(check, conv, which, scratch);
    tally.filters = (which == DK_INPUTS ? &check->in : &check->out)->filters;
    tally.sums = memset(scratch, 0, DK_CHECKS * sizeof *scratch);
    return tally;
}

void dk_freivalds_end_row(const dk_freivalds *check, dk_side which, int y, const dk_tally *tally,
                          dk_checksum *checksum) {
    if (!check)
        return;
    DK_IN_PHASE(DK_PHASE_CHECKING);
    const side *s = which == DK_INPUTS ? &check->in : &check->out;
    const size_t taps = (size_t)s->window.kernel_h;
    for (size_t ky = 0; ky < taps; ky++) {
        const int32_t *challenges = s->rows + ((size_t)y * taps + ky) * DK_CHECKS;
        uint64_t totals[DK_CHECKS];
        if (tally->filters)
            memcpy(totals, tally->sums, sizeof totals);
        else
            check->kernels->dot(tally->sums, s->filters + ky * sum_count(s), sum_count(s), totals);
        for (size_t i = 0; i < DK_CHECKS; i++)
            checksum->sums[i] += (uint64_t)challenges[i] * totals[i];
    }
}
