/* Products of two activations, and attention.
 *
 * Each lane works on a row of its own, so no sum depends on the vector width, and a softmax needs
 * nothing across lanes. */
#include "base/quad.h"
#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"

#define PANEL_ROWS ((size_t)2 * DK_LANES)
#define TILE 6
/* Terms or columns at a time. With whole tiles, it leaves room for the last tile's spare results.
 */
#define BLOCK 258
#define HEAD_FLOATS 21000 /* of keys or of values, copied to the stack: 256 tokens of 64 */
#define NEGLIGIBLE (-80)  /* the exponent below which a score counts for nothing */

_Static_assert(BLOCK % TILE == 0 && BLOCK >= DK_MAX_HEAD_SIZE, "a block must hold a head");

/* One column of PANEL_ROWS rows. */
typedef union column {
    vf32 half[2];
    float row[PANEL_ROWS];
} column;

typedef struct matrix {
    const float *at;
    int64_t down, across;
} matrix;

static matrix matrix_of(const dk_matmul_params *p, const float *const *inputs, int operand,
                        size_t index) {
    const dk_permute_params *read = &p->reads[operand];
    return (matrix){inputs[operand] + dk_stack_offset(p, read, index), read->strides[p->stack.rank],
                    read->strides[p->stack.rank + 1]};
}

static matrix from(matrix m, size_t row, size_t first) {
    m.at += (int64_t)row * m.down + (int64_t)first * m.across;
    return m;
}

static void pack(matrix m, size_t rows, size_t columns, column *panel) {
    if (rows < PANEL_ROWS)
        memset(panel, 0, columns * sizeof *panel);
    if (m.across == 1) {
        dk_transpose_floats(m.at, m.down, rows, columns, panel->row, PANEL_ROWS);
        return;
    }
    for (size_t row = 0; row < rows; row++, m.at += m.down)
        for (size_t i = 0; i < columns; i++)
            panel[i].row[row] = m.at[(int64_t)i * m.across];
}

static void unpack(const dk_matmul_params *p, const column *panel, size_t rows, size_t columns,
                   float *to) {
    const int64_t *strides = p->write.strides + p->stack.rank;
    const int64_t down = strides[0], across = strides[1];
    if (across == 1) {
        dk_transpose_floats(panel->row, PANEL_ROWS, columns, rows, to, down);
        return;
    }
    for (size_t row = 0; row < rows; row++, to += down)
        for (size_t i = 0; i < columns; i++)
            to[(int64_t)i * across] = panel[i].row[row];
}

/* sums[j] = (add ? sums[j] : 0) + the sum over t of panel[t] * b[t][j] */
static void multiply(const column *panel, size_t terms, matrix b, size_t columns, bool add,
                     column *sums) {
    for (size_t first = 0; first < columns; first += TILE, sums += TILE) {
        const float *starts[TILE];
        vf32 low[TILE], high[TILE];
        DK_UNROLL for (size_t j = 0; j < TILE; j++) {
            starts[j] = b.at + (int64_t)DK_MIN(first + j, columns - 1) * b.across;
            low[j] = add ? sums[j].half[0] : (vf32){0};
            high[j] = add ? sums[j].half[1] : (vf32){0};
        }
        int64_t at = 0;
        for (const column *x = panel; x < panel + terms; x++, at += b.down) {
            DK_UNROLL for (size_t j = 0; j < TILE; j++) {
                const vf32 factor = vf32_splat(starts[j][at]);
                low[j] = vf32_fma(x->half[0], factor, low[j]);
                high[j] = vf32_fma(x->half[1], factor, high[j]);
            }
        }
        DK_UNROLL for (size_t j = 0; j < TILE; j++) {
            sums[j].half[0] = low[j];
            sums[j].half[1] = high[j];
        }
    }
}

static void scale_columns(column *panel, size_t count, const column *factors) {
    const vf32 low = factors->half[0], high = factors->half[1];
    for (size_t i = 0; i < count; i++) {
        panel[i].half[0] *= low;
        panel[i].half[1] *= high;
    }
}

static column filled(float value) {
    return (column){{vf32_splat(value), vf32_splat(value)}};
}

static float *output_row(const dk_matmul_params *p, float *output, size_t index, size_t row) {
    return output + dk_stack_offset(p, &p->write, index) +
           (int64_t)row * p->write.strides[p->stack.rank];
}

static void multiply_panel(const dk_matmul_params *p, const float *const *inputs, size_t index,
                           size_t row, float *output) {
    const matrix a = matrix_of(p, inputs, 0, index), b = matrix_of(p, inputs, 1, index);
    const size_t rows = DK_MIN(PANEL_ROWS, p->rows - row);
    column panel[BLOCK], sums[BLOCK];
    for (size_t first = 0; first < p->columns; first += BLOCK) {
        const size_t columns = DK_MIN(BLOCK, p->columns - first);
        size_t term = 0;
        do {
            const size_t terms = DK_MIN(BLOCK, p->terms - term);
            pack(from(a, row, term), rows, terms, panel);
            multiply(panel, terms, from(b, term, first), columns, term > 0, sums);
        } while ((term += BLOCK) < p->terms);
        unpack(p, sums, rows, columns,
               output_row(p, output, index, row) +
                   (int64_t)first * p->write.strides[p->stack.rank + 1]);
    }
}

static void apply_mask(const dk_matmul_params *p, matrix mask, size_t rows, size_t count,
                       column *scores) {
    const vf32 fill = vf32_splat(p->fill);
    for (size_t i = 0; i < count; i++, mask.at += mask.across) {
        column m = filled(*mask.at);
        for (size_t row = 1; mask.down && row < rows; row++)
            m.row[row] = mask.at[(int64_t)row * mask.down];
        for (int h = 0; h < 2; h++) {
            const vf32 score = scores[i].half[h];
            scores[i].half[h] = p->mask == DK_MASK_ADDS ? score + m.half[h]
                                : p->mask == DK_MASK_HIDES
                                    ? vf32_select(m.half[h] == 0, score, fill)
                                    : vf32_select(m.half[h] == 0, fill, score);
        }
    }
}

/* e^x for x <= 0, without subnormal numbers, which are slow. */
DK_INLINE vf32 exp_nonpositive(vf32 x) {
    vi32 exponent;
    const vf32 fraction = vf32_exp_parts(vf32_max(vf32_splat(NEGLIGIBLE), x), &exponent);
    const vf32 power = vf32_power_of_two((vu32)exponent);
    return (vf32)((vi32)vf32_fma(fraction, power, power) & ~(x < NEGLIGIBLE));
}

/* The state of an online softmax, which takes its scores a block at a time. */
typedef struct online_softmax {
    column peak, total;
    column rescale; /* rescales the earlier blocks to the new maximum */
} online_softmax;

static void exponentiate(column *scores, size_t count, online_softmax *r) {
    vf32 low = r->peak.half[0], high = r->peak.half[1];
    for (size_t i = 0; i < count; i++) {
        low = vf32_max(scores[i].half[0], low);
        high = vf32_max(scores[i].half[1], high);
    }
    for (int h = 0; h < 2; h++) {
        const vf32 peak = h ? high : low;
        r->rescale.half[h] = exp_nonpositive(r->peak.half[h] - peak);
        r->peak.half[h] = peak;
        vf32 total = r->total.half[h] * r->rescale.half[h];
        for (size_t i = 0; i < count; i++)
            total += scores[i].half[h] = exp_nonpositive(scores[i].half[h] - peak);
        r->total.half[h] = total;
    }
}

/* Prefetches a head's rows, which are too far apart for the hardware prefetcher. */
static void prefetch_rows(const float *first, int64_t down, size_t rows, size_t columns) {
    for (size_t row = 0; row < rows; row++)
        for (size_t i = 0; i < columns * sizeof *first; i += DK_ALIGNMENT)
            dk_fetch(first, (size_t)((int64_t)row * down) * sizeof *first + i);
}

static void attend_panel(const dk_matmul_params *p, const float *const *inputs, matrix keys,
                         matrix values, size_t index, size_t row, float *output) {
    const size_t rows = DK_MIN(PANEL_ROWS, p->rows - row);
    const column scale = filled(p->scale);
    column queries[BLOCK], scores[BLOCK], sums[BLOCK];
    online_softmax r = {filled(-FLT_MAX), filled(0), filled(0)};
    pack(from(matrix_of(p, inputs, 0, index), row, 0), rows, p->terms, queries);
    scale_columns(queries, p->terms, &scale);
    prefetch_rows(output_row(p, output, index, row), p->write.strides[p->stack.rank], rows,
                  p->width);
    size_t first = 0;
    do {
        const size_t count = DK_MIN(BLOCK, p->columns - first);
        multiply(queries, p->terms, from(keys, 0, first), count, false, scores);
        if (p->mask)
            apply_mask(p, from(matrix_of(p, inputs, 3, index), row, first), rows, count, scores);
        if (row + PANEL_ROWS < p->rows) {
            const matrix next = from(matrix_of(p, inputs, 0, index), row + PANEL_ROWS, 0);
            prefetch_rows(next.at, next.down, PANEL_ROWS, p->terms);
        }
        exponentiate(scores, count, &r);
        scale_columns(sums, first ? p->width : 0, &r.rescale);
        multiply(scores, count, from(values, first, 0), p->width, first > 0, sums);
    } while ((first += BLOCK) < p->columns);
    for (int h = 0; h < 2; h++) {
        const vf32 inverse = 1 / r.total.half[h];
        const vi32 kept = p->zero_for_nan ? r.total.half[h] > 0
                                          : (r.total.half[h] != 0) | (p->zero_if_masked ? 0 : -1);
        for (size_t i = 0; i < p->width; i++)
            sums[i].half[h] = (vf32)((vi32)(sums[i].half[h] * inverse) & kept);
    }
    unpack(p, sums, rows, p->width, output_row(p, output, index, row));
}

/* Copies strided rows or columns into `room`, if they fit, so that they are contiguous. */
static matrix gathered(matrix m, bool by_rows, size_t lines, size_t length, float *room) {
    const int64_t apart = by_rows ? m.down : m.across, along = by_rows ? m.across : m.down;
    const size_t step =
        dk_round_up(length, DK_ALIGNMENT / sizeof *room) | DK_ALIGNMENT / sizeof *room;
    if (along != 1 || apart == (int64_t)length || lines * step > HEAD_FLOATS)
        return m;
    for (size_t line = 0; line < lines; line++) {
        const float *source = m.at + (int64_t)line * apart;
        if (line + 4 < lines)
            prefetch_rows(source + 4 * apart, 0, 1, length);
        DK_FOR_VECTORS(at, count, length,
                       vf32_store(room + line * step + at, vf32_load(source + at, count), count));
    }
    return by_rows ? (matrix){room, (int64_t)step, 1} : (matrix){room, 1, (int64_t)step};
}

static void attend(const dk_matmul_params *p, const float *const *inputs, size_t index,
                   float *output) {
    _Alignas(DK_ALIGNMENT) float rooms[2][HEAD_FLOATS];
    matrix keys = matrix_of(p, inputs, 1, index), values = matrix_of(p, inputs, 2, index);
    if (p->rows > PANEL_ROWS) {
        keys = gathered(keys, false, p->columns, p->terms, rooms[0]);
        values = gathered(values, true, p->columns, p->width, rooms[1]);
    }
    for (size_t row = 0; row < p->rows; row += PANEL_ROWS)
        attend_panel(p, inputs, keys, values, index, row, output);
}

static void forward(const dk_matmul_params *p, bool attention, const float *const *inputs,
                    float *output) {
    for (size_t index = 0; index < dk_shape_elements(&p->stack); index++) {
        if (attention)
            attend(p, inputs, index, output);
        for (size_t row = 0; !attention && row < p->rows; row += PANEL_ROWS)
            multiply_panel(p, inputs, index, row, output);
    }
}

const dk_matmul_kernels DK_SIMD_NAME(dk_matmul_kernels) = {forward};
