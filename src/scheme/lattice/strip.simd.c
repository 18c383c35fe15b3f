#include "scheme/lattice/strip.h"

#include "scheme/lattice/ring.h"
#include "scheme/tally.h"

/* Vectors of each pixel that go together: as many as have room for their sums in registers. */
#define AT_ONCE ((size_t)(DK_LANES == 16 ? 4 : PARTS))

#define LEAD ((size_t)128) /* channels */

_Static_assert(DK_CHECKS == 2, "unmask_chunk copies two challenges");

/* So many vectors of each pixel, from channel `first` on. Only a lone one may have fewer lanes. */
typedef struct chunk {
    size_t first, vectors, lanes;
} chunk;

typedef struct chunk_sums {
    vu64 even[AT_ONCE][DK_CHECKS], odd[AT_ONCE][DK_CHECKS];
} chunk_sums;

DK_INLINE size_t pad_offset(const dk_strip *strip, size_t channel) {
    return channel / DK_BUNDLE * strip->bundle_stride + channel % DK_BUNDLE;
}

/* The channel to fetch while a chunk passes. Past the last, it is one of the next strip. */
DK_INLINE size_t lead_channel(const dk_strip *strip, chunk c) {
    return c.first + DK_MIN(LEAD, strip->channels);
}

/* In bytes. */
DK_INLINE size_t pads_ahead(const dk_strip *strip, chunk c) {
    const size_t lead = lead_channel(strip, c);
    const size_t later = lead < strip->channels ? pad_offset(strip, lead)
                                                : pad_offset(strip, lead - strip->channels) +
                                                      strip->count * strip->cell_stride;
    return (later - pad_offset(strip, c.first)) * sizeof *strip->pixels->pads;
}

/* Lanes past a pixel's end meet filters of zero. */
DK_INLINE void tally_vector(chunk_sums *sums, size_t v, vu32 integers, const int32_t *challenges) {
    DK_UNROLL for (size_t i = 0; i < DK_CHECKS; i++) {
        const vu64 factor = (vu64)vu32_splat((uint32_t)challenges[i]);
        sums->even[v][i] += multiply_signed((vu64)integers, factor);
        sums->odd[v][i] += multiply_signed((vu64)integers >> 32, factor);
    }
}

DK_INLINE void add_sums(const dk_strip *strip, size_t entry, chunk c, const chunk_sums *sums) {
    uint64_t *first = strip->sums + strip->slots[entry] * dk_slot_sums(strip->channels) +
                      dk_sum_index(0, c.first);
    DK_UNROLL for (size_t v = 0; v < c.vectors; v++) {
        DK_UNROLL for (size_t i = 0; i < DK_CHECKS; i++) {
            uint64_t *at = first + dk_sum_index(i, v * DK_LANES);
            vu32_store(at, (vu32)(sums->even[v][i] + (vu64)vu32_load(at, DK_LANES)), DK_LANES);
            at += ODD;
            vu32_store(at, (vu32)(sums->odd[v][i] + (vu64)vu32_load(at, DK_LANES)), DK_LANES);
        }
    }
}

DK_INLINE void mask_chunk(const dk_strip *strip, chunk c, const int16_t *errors, bool streamed) {
    vu32 integers[DK_STRIP_PIXELS][AT_ONCE];
    vf32 balance[AT_ONCE];
    size_t offsets[AT_ONCE];
    const dk_strip_pixel *pixels = strip->pixels;
    const size_t count = strip->count;
    DK_UNROLL for (size_t v = 0; v < c.vectors; v++) {
        const size_t channel = c.first + v * DK_LANES;
        balance[v] = strip->balance ? vf32_load(strip->balance + channel, c.lanes) : vf32_splat(1);
        offsets[v] = pad_offset(strip, channel);
    }
    for (size_t p = 0; p < count; p++) {
        const dk_strip_pixel pixel = pixels[p];
        const float *from = (const float *)pixel.from + c.first;
        uint32_t *to = (uint32_t *)pixel.to + c.first;
        DK_SETTLE_ADDRESS(from);
        DK_SETTLE_ADDRESS(to);
        DK_UNROLL for (size_t v = 0; v < c.vectors; v++, errors += c.lanes) {
            const vf32 input = vf32_load(from + v * DK_LANES, c.lanes) * balance[v] * pixel.scale;
            const vu32 value = (vu32)(vf32_round(input) + vi32_load_shorts(errors));
            const vu32 share = from_centred(value + vu32_load(pixel.pads + offsets[v], c.lanes));
            integers[p][v] = value;
            if (streamed)
                vu32_put(to + v * DK_LANES, share, true);
            else
                vu32_store(to + v * DK_LANES, share, c.lanes);
        }
    }
    const size_t ahead = pads_ahead(strip, c);
    for (size_t entry = 0; entry < strip->entries; entry++) {
        chunk_sums sums = {0};
        for (size_t p = 0; p < count; p++) {
            DK_UNROLL for (size_t v = 0; v < c.vectors; v++) {
                tally_vector(&sums, v, integers[p][v], pixels[p].challenges + entry * DK_CHECKS);
                if (v % PARTS == 0)
                    dk_fetch(pixels[p].pads + offsets[v], ahead);
            }
        }
        add_sums(strip, entry, c, &sums);
    }
}

DK_INLINE void mask_channels(const dk_strip *strip, size_t first, size_t end, const int16_t *errors,
                             bool streamed) {
    const size_t wide = AT_ONCE * DK_LANES;
    for (; first + wide <= end; first += wide, errors += strip->count * wide)
        mask_chunk(strip, (chunk){first, AT_ONCE, DK_LANES}, errors, streamed);
    for (; first + DK_LANES <= end; first += DK_LANES, errors += strip->count * DK_LANES)
        mask_chunk(strip, (chunk){first, 1, DK_LANES}, errors, streamed);
    if (!streamed && first < end)
        mask_chunk(strip, (chunk){first, 1, end - first}, errors, false);
}

static void mask(const dk_strip *strip, size_t first, size_t end, const int16_t *errors) {
    if (strip->streamed)
        mask_channels(strip, first, end, errors, true);
    else
        mask_channels(strip, first, end, errors, false);
}

DK_INLINE void unmask_chunk(const dk_strip *strip, chunk c) {
    static const int32_t unchecked[DK_CHECKS] = {0};
    const size_t lead = lead_channel(strip, c);
    const ptrdiff_t from_ahead =
        (ptrdiff_t)((lead - c.first) * sizeof(uint32_t)) +
        (lead < strip->channels ? 0
                                : strip->ahead - (ptrdiff_t)(strip->channels * sizeof(uint32_t)));
    /* Where the pixels are not neighbours, the CPU fetches their pads better by itself. */
    const ptrdiff_t ahead = strip->cell_stride ? (ptrdiff_t)pads_ahead(strip, c) : 0;
    size_t offsets[AT_ONCE];
    chunk_sums sums = {0};
    DK_UNROLL for (size_t v = 0; v < c.vectors; v++) offsets[v] =
        pad_offset(strip, c.first + v * DK_LANES);
    for (const dk_strip_pixel *at = strip->pixels, *end = at + strip->count; at < end; at++) {
        const uint32_t *from = (const uint32_t *)at->from + c.first;
        const int32_t *pads = at->pads, *given = at->challenges ? at->challenges : unchecked;
        const int32_t challenges[DK_CHECKS] = {given[0], given[1]};
        const void *later_from = dk_address_at(from, from_ahead),
                   *later_pads = dk_address_at(pads, ahead);
        int32_t *to = (int32_t *)at->to + c.first;
        DK_SETTLE_ADDRESS(from);
        DK_SETTLE_ADDRESS(to);
        DK_SETTLE_ADDRESS(later_from);
        DK_SETTLE_ADDRESS(later_pads);
        DK_UNROLL for (size_t v = 0; v < c.vectors; v++) {
            const vu32 value = minus_centred(load_reduced(from + v * DK_LANES, c.lanes),
                                             vu32_load(pads + offsets[v], c.lanes));
            vu32_store(to + v * DK_LANES, value, c.lanes);
            tally_vector(&sums, v, value, challenges);
            if (v % PARTS == 0) {
                dk_fetch(later_from, v * sizeof value);
                dk_fetch(later_pads, offsets[v] * sizeof *pads);
            }
        }
    }
    if (strip->entries)
        add_sums(strip, 0, c, &sums);
}

static void unmask(const dk_strip *strip) {
    const size_t channels = strip->channels, wide = AT_ONCE * DK_LANES;
    size_t first = 0;
    for (; first + wide <= channels; first += wide)
        unmask_chunk(strip, (chunk){first, AT_ONCE, DK_LANES});
    for (; first < channels; first += DK_LANES)
        unmask_chunk(strip, (chunk){first, 1, DK_MIN(channels - first, DK_LANES)});
}

const dk_strip_kernels DK_SIMD_NAME(dk_strip_kernels) = {mask, unmask};
