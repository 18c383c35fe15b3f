#include "scheme/lattice/strip.h"

#include "scheme/lattice/ring.h"
#include "scheme/tally.h"

/* Vectors of a pixel that share the look-up of its entries. */
#define AT_ONCE 4
/* Elements. Pads are seldom nearer than the third cache. */
#define PADS_AHEAD 512

_Static_assert(DK_CHECKS == 2, "pass_vectors copies two challenges");

/* A strip, at one of its pixels. */
typedef struct cursor {
    const uint32_t *from, *pads;
    uint32_t *to;
    const int16_t *errors;
    const float *balance;
    float scale;
    const void *ahead;
    bool fetch_once;
    size_t bundle_stride, pads_ahead;
    size_t passed; /* elements */

    size_t first_entry, end_entry, slot_sums;
    const uint32_t *slots;
    const int32_t *challenges;
    uint64_t *sums;
} cursor;

DK_INLINE const uint32_t *pads_of(const cursor *c, size_t channel) {
    return c->pads + channel / DK_BUNDLE * c->bundle_stride + channel % DK_BUNDLE;
}

DK_INLINE vu32 mask_vector(const cursor *c, size_t channel, size_t lanes, bool streamed) {
    const size_t at = c->passed + channel;
    vf32 input = (vf32)vu32_load(c->from + at, lanes);
    if (c->balance)
        input *= vf32_load(c->balance + channel, lanes);
    const vu32 value = (vu32)(vf32_round(input * c->scale) + vi32_load_shorts(c->errors + at));
    const vu32 share = reduced(value + lifted(vu32_load(pads_of(c, channel), lanes)));
    if (streamed)
        vu32_put(c->to + at, share, true);
    else
        vu32_store(c->to + at, share, lanes);
    return value;
}

DK_INLINE vu32 unmask_vector(const cursor *c, size_t channel, size_t lanes) {
    const size_t at = c->passed + channel;
    const vu32 value = unmasked(load_reduced(c->from + at, lanes),
                                least_reply(vu32_load(pads_of(c, channel), lanes)));
    vu32_store(c->to + at, value, lanes);
    return value;
}

/* So many vectors of the pixel, from channel `first` on. Lanes past its end meet filters of zero.
 */
DK_INLINE void pass_vectors(const cursor *c, size_t first, size_t vectors, size_t lanes,
                            bool masking, bool streamed) {
    block integers[AT_ONCE];
    DK_UNROLL for (size_t v = 0; v < vectors; v++) {
        const size_t channel = first + v * DK_LANES;
        integers[v].parts[0] =
            masking ? mask_vector(c, channel, lanes, streamed) : unmask_vector(c, channel, lanes);
        if (v % PARTS == 0)
            dk_fetch(pads_of(c, channel), c->pads_ahead);
        if (v % PARTS == 0 && !masking)
            dk_fetch_far(c->ahead, (c->passed + channel) * sizeof *c->from, c->fetch_once);
    }
    for (size_t e = c->first_entry; e < c->end_entry; e++) {
        uint64_t *sums = c->sums + c->slots[e] * c->slot_sums + dk_sum_index(0, first);
        const int32_t factors[DK_CHECKS] = {c->challenges[e * DK_CHECKS],
                                            c->challenges[e * DK_CHECKS + 1]};
        const int32_t *const row = factors;
        DK_UNROLL for (size_t v = 0; v < vectors; v++)
            tally_blocks(&integers[v], 1, 1, &row, 0, sums + dk_sum_index(0, v * DK_LANES));
    }
}

DK_INLINE void sweep(const dk_strip *strip, bool masking, bool streamed) {
    const dk_tally tally = strip->tally;
    const size_t channels = tally.channels, wide = (size_t)AT_ONCE * DK_LANES;
    const size_t phases = masking ? strip->phases : 1;
    const dk_pad_strides strides = strip->strides;
    const uint32_t *cell = strip->pads;
    cursor c = {.from = strip->from,
                .bundle_stride = strides.bundle,
                .pads_ahead = (1 + PADS_AHEAD / channels) * strides.cell * sizeof *cell,
                .to = strip->to,
                .errors = strip->errors,
                .balance = strip->balance,
                .scale = strip->scale,
                .ahead = strip->ahead,
                .fetch_once = dk_can_fetch_once(),
                .slot_sums = dk_slot_sums(channels),
                .slots = tally.slots,
                .challenges = challenges_of(&tally, strip->input),
                .sums = tally.sums};
    for (size_t p = 0, phase = masking ? strip->phase : 0; p < tally.pixels; p++) {
        if (tally.first_entry) {
            c.first_entry = tally.first_entry[p];
            c.end_entry = tally.first_entry[p + 1];
        }
        c.pads = cell + phase * strides.phase;
        size_t first = 0;
        for (; first + wide <= channels; first += wide)
            pass_vectors(&c, first, AT_ONCE, DK_LANES, masking, streamed);
        for (; first + DK_LANES <= channels; first += DK_LANES)
            pass_vectors(&c, first, 1, DK_LANES, masking, streamed);
        if (!streamed && first < channels)
            pass_vectors(&c, first, 1, channels - first, masking, false);
        c.passed += channels;
        phase = phase + 1 == phases ? 0 : phase + 1;
        cell += phase ? 0 : strides.cell;
    }
}

static void mask(const dk_strip *strip) {
    if (strip->tally.channels % DK_CHECK_BLOCK == 0 && dk_starts_a_line(strip->to))
        sweep(strip, true, true);
    else
        sweep(strip, true, false);
}

static void unmask(const dk_strip *strip) {
    sweep(strip, false, false);
}

const dk_strip_kernels DK_SIMD_NAME(dk_strip_kernels) = {mask, unmask};
