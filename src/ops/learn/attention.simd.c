/* The backward passes of attention and of products of two activations. Attention takes its softmax
 * again, a band of rows at a time, so no matrix of scores is ever stored. */
#include "base/quad.h"
#include "ops/learn/kernels.h"
#include "ops/learn/row_sum.h"
#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"

#define BAND 48
/* The exponent below which a share counts for nothing. It keeps products from being subnormal. */
#define NEGLIGIBLE (-40)

enum { QUERIES, KEYS, VALUES, MASK };

/* Where one matrix of the stack lies in an operand, or in its gradient. */
typedef struct place {
    int64_t offset, down, across;
} place;

static place place_of(const dk_matmul_params *p, const dk_permute_params *strides, size_t index) {
    return (place){dk_stack_offset(p, strides, index), strides->strides[p->stack.rank],
                   strides->strides[p->stack.rank + 1]};
}

static place turned(place m) {
    return (place){m.offset, m.across, m.down};
}

static place from_row(place m, size_t row) {
    m.offset += (int64_t)row * m.down;
    return m;
}

/* A matrix in the scratch memory, whose rows start on cache lines. */
typedef struct block {
    float *at;
    size_t rows, columns, step;
} block;

typedef struct room {
    float *start;
    size_t used;
    bool only_counts;
} room;

static block take(room *r, size_t rows, size_t columns) {
    const block b = {r->only_counts ? NULL : r->start + r->used, rows, columns,
                     dk_round_up(columns, DK_PARTIAL_SUMS)};
    r->used += rows * b.step;
    return b;
}

static block band_of(block b, size_t row, size_t rows) {
    return (block){b.at + row * b.step, rows, b.columns, b.step};
}

static void fetch_row(const float *row, int64_t ahead, size_t columns) {
    for (size_t i = 0; i < columns * sizeof *row; i += DK_ALIGNMENT)
        dk_fetch(row, (size_t)ahead * sizeof *row + i);
}

static void pack(const float *source, place m, float scale, block to) {
    for (size_t row = 0; row < to.rows; row++) {
        const float *from = source + from_row(m, row).offset;
        float *line = to.at + row * to.step;
        if (m.across != 1) {
            for (size_t i = 0; i < to.columns; i++)
                line[i] = from[(int64_t)i * m.across] * scale;
            continue;
        }
        fetch_row(from, 8 * m.down, to.columns);
        DK_FOR_VECTORS(at, count, to.columns,
                       vf32_store(line + at, vf32_load(from + at, count) * scale, count));
    }
}

static void add_back(block from, float scale, float *gradient, place m) {
    for (size_t row = 0; row < from.rows; row++) {
        const float *line = from.at + row * from.step;
        float *to = gradient + from_row(m, row).offset;
        if (m.across != 1) {
            for (size_t i = 0; i < from.columns; i++)
                to[(int64_t)i * m.across] += line[i] * scale;
            continue;
        }
        fetch_row(to, 8 * m.down, from.columns);
        DK_FOR_VECTORS(at, count, from.columns,
                       vf32_store(to + at,
                                  vf32_load(to + at, count) + vf32_load(line + at, count) * scale,
                                  count));
    }
}

static void transpose(block from, block to) {
    dk_transpose_floats(from.at, (int64_t)from.step, from.rows, from.columns, to.at,
                        (int64_t)to.step);
}

/* With `turn`, the left operand is transposed. */
static void multiply(block left, bool turn, block right, bool add, block out) {
    const dk_matrix_product product = {
        .rows = out.rows,
        .columns = out.columns,
        .terms = right.rows,
        .left = {left.at, turn ? 1 : left.step, turn ? left.step : 1},
        .right = {right.at, right.step, 1},
        .out = out.at,
        .out_stride = out.step,
        .add = add};
    DK_SIMD_NAME(dk_multiply_kernels).multiply(&product);
}

/* ---- A product of two activations ---- */

typedef struct factors {
    block upstream, left, right_turned;
} factors;

static factors lay_out_factors(const dk_matmul_params *p, room *r) {
    factors f;
    f.upstream = take(r, p->rows, p->columns);
    f.left = take(r, p->rows, p->terms);
    f.right_turned = take(r, p->columns, p->terms);
    return f;
}

static void product(const dk_matmul_params *p, const dk_node_trace *trace, int which,
                    float *gradient) {
    const factors f = lay_out_factors(p, &(room){.start = trace->scratch});
    for (size_t index = 0; index < dk_shape_elements(&p->stack); index++) {
        const place left = place_of(p, &p->reads[0], index),
                    right = turned(place_of(p, &p->reads[1], index));
        const block given = which ? f.left : f.right_turned,
                    wanted = which ? f.right_turned : f.left;
        pack(trace->output_gradient, place_of(p, &p->write, index), 1, f.upstream);
        pack(trace->inputs[!which], which ? left : right, 1, given);
        multiply(f.upstream, which, given, false, wanted);
        add_back(wanted, 1, gradient, which ? right : left);
    }
}

/* ---- Attention ---- */

/* Names that end in `_slope` hold gradients. */
typedef struct head {
    block keys, keys_turned, keys_slope, values_turned, values_slope;
    block queries, upstream, shares, scores_slope, mask; /* of a band */
} head;

static head lay_out_head(const dk_matmul_params *p, room *r) {
    head h;
    h.keys = take(r, p->columns, p->terms);
    h.keys_turned = take(r, p->terms, p->columns);
    h.keys_slope = take(r, p->columns, p->terms);
    h.values_turned = take(r, p->width, p->columns);
    h.values_slope = take(r, p->columns, p->width);
    h.queries = take(r, BAND, p->terms);
    h.upstream = take(r, BAND, p->width);
    h.shares = take(r, BAND, p->columns);
    h.scores_slope = take(r, BAND, p->columns);
    h.mask = take(r, 1, p->columns);
    return h;
}

DK_INLINE vf32 masked(dk_mask_kind kind, vf32 mask, vf32 score, float fill) {
    if (kind == DK_MASK_ADDS)
        return score + mask;
    return vf32_select(kind == DK_MASK_HIDES ? mask == 0 : mask != 0, score, vf32_splat(fill));
}

DK_INLINE vf32 exp_nonpositive(vf32 x) {
    vi32 exponent;
    const vf32 fraction = vf32_exp_parts(vf32_max(vf32_splat(NEGLIGIBLE), x), &exponent);
    const vf32 power = vf32_power_of_two((vu32)exponent);
    return (vf32)((vi32)vf32_fma(fraction, power, power) & (x > NEGLIGIBLE));
}

/* Turns a row of scores into shares, and the shares' gradient in `slope` into the scores'. Rows
 * are whole vectors long. One that is all masked has no gradient. */
static void softmax_row(const dk_matmul_params *p, const float *mask, size_t step, float *scores,
                        float *slope) {
    const size_t columns = p->columns;
    const dk_mask_kind kind = p->mask;
    if (mask)
        DK_FOR_VECTORS(at, count, columns,
                       vf32_store(scores + at,
                                  masked(kind, vf32_load(mask + at, count),
                                         vf32_load(scores + at, count), p->fill),
                                  count));
    for (size_t i = columns; i < step; i++) {
        scores[i] = -INFINITY;
        slope[i] = 0;
    }
    vf32 peaks = vf32_splat(-FLT_MAX);
    for (size_t at = 0; at < step; at += DK_LANES)
        peaks = vf32_max(vf32_load(scores + at, DK_LANES), peaks);
    float peak = -FLT_MAX;
    DK_UNROLL for (int lane = 0; lane < DK_LANES; lane++) peak =
        peaks[lane] > peak ? peaks[lane] : peak;
    dk_row_sum total = {0}, expected = {0};
    for (size_t at = 0; at < step; at += DK_LANES) {
        const vf32 e = exp_nonpositive(vf32_load(scores + at, DK_LANES) - peak);
        vf32_store(scores + at, e, DK_LANES);
        dk_row_add(&total, at, e);
        dk_row_add(&expected, at, e * vf32_load(slope + at, DK_LANES));
    }
    const float sum = dk_row_total(total), inverse = sum > 0 ? 1 / sum : 0;
    const float mean = dk_row_total(expected) * inverse;
    for (size_t at = 0; at < step; at += DK_LANES) {
        const vf32 share = vf32_load(scores + at, DK_LANES) * inverse;
        vf32_store(scores + at, share, DK_LANES);
        vf32_store(slope + at, share * (vf32_load(slope + at, DK_LANES) - mean), DK_LANES);
    }
    if (mask && kind != DK_MASK_ADDS)
        DK_FOR_VECTORS(
            at, count, columns,
            vf32_store(slope + at,
                       masked(kind, vf32_load(mask + at, count), vf32_load(slope + at, count), 0),
                       count));
}

static void softmax_band(const dk_matmul_params *p, const head *h, const float *masks, place m,
                         size_t rows) {
    for (size_t row = 0; row < rows; row++) {
        const float *mask = masks ? masks + from_row(m, row).offset : NULL;
        if (mask && m.across != 1) {
            pack(masks, from_row(m, row), 1, h->mask);
            mask = h->mask.at;
        }
        const size_t step = h->shares.step;
        softmax_row(p, mask, step, h->shares.at + row * step, h->scores_slope.at + row * step);
    }
}

static void attend_band(const dk_matmul_params *p, const dk_node_trace *trace, const head *h,
                        size_t index, size_t row, float *const *gradients) {
    const size_t rows = DK_MIN(BAND, p->rows - row);
    const block queries = band_of(h->queries, 0, rows), upstream = band_of(h->upstream, 0, rows);
    const block shares = band_of(h->shares, 0, rows), slope = band_of(h->scores_slope, 0, rows);
    const place of_queries = from_row(place_of(p, &p->reads[QUERIES], index), row);
    const place of_mask = from_row(place_of(p, &p->reads[MASK], index), row);
    pack(trace->inputs[QUERIES], of_queries, p->scale, queries);
    pack(trace->output_gradient, from_row(place_of(p, &p->write, index), row), 1, upstream);
    multiply(queries, false, h->keys_turned, false, shares);
    multiply(upstream, false, h->values_turned, false, slope);
    softmax_band(p, h, p->mask ? trace->inputs[MASK] : NULL, of_mask, rows);
    if (gradients[MASK])
        add_back(slope, 1, gradients[MASK], of_mask);
    if (gradients[VALUES])
        multiply(shares, true, upstream, row > 0, h->values_slope);
    if (gradients[KEYS])
        multiply(slope, true, queries, row > 0, h->keys_slope);
    if (!gradients[QUERIES])
        return;
    multiply(slope, false, h->keys, false, queries);
    add_back(queries, p->scale, gradients[QUERIES], of_queries);
}

static void attention(const dk_matmul_params *p, const dk_node_trace *trace,
                      float *const *gradients) {
    const head h = lay_out_head(p, &(room){.start = trace->scratch});
    for (size_t index = 0; index < dk_shape_elements(&p->stack); index++) {
        const place keys = turned(place_of(p, &p->reads[KEYS], index));
        const place values = place_of(p, &p->reads[VALUES], index);
        pack(trace->inputs[KEYS], keys, 1, h.keys);
        transpose(h.keys, h.keys_turned);
        pack(trace->inputs[VALUES], values, 1, h.values_slope); /* free until the first band */
        transpose(h.values_slope, h.values_turned);
        for (size_t row = 0; row < p->rows; row += BAND)
            attend_band(p, trace, &h, index, row, gradients);
        if (gradients[KEYS])
            add_back(h.keys_slope, 1, gradients[KEYS], keys);
        if (gradients[VALUES])
            add_back(h.values_slope, 1, gradients[VALUES], values);
    }
}

static size_t scratch_floats(const dk_matmul_params *p, bool attends) {
    room r = {.only_counts = true};
    if (attends)
        (void)lay_out_head(p, &r);
    else
        (void)lay_out_factors(p, &r);
    return r.used;
}

const dk_attention_kernels DK_SIMD_NAME(dk_attention_kernels) = {scratch_floats, product,
                                                                 attention};
