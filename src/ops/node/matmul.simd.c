/* Products of two activations, and attention.
 *
 * Each lane works on a row of its own, so no sum depends on the vector width, and a softmax needs
 * nothing across lanes. */
#include "base/quad.h"
#include "ops/node/kernels.h"
#include "ops/node/vector_math.h"

#define PANEL_ROWS ((size_t)2 * DK_LANES)
#define TILE 6
#define FETCHED_ROWS 4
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

/* Rows that are too far apart for the hardware prefetcher. They are fetched a few at a time,
 * between the tiles of a product, since a burst would stall it. */
typedef struct fetch_list {
    const void *rows[4 * PANEL_ROWS];
    size_t count, bytes;
} fetch_list;

static void list_rows(fetch_list *list, const float *first, int64_t down, size_t rows) {
    for (size_t row = 0; row < rows; row++)
        list->rows[list->count++] =
            dk_address_at(first, (int64_t)row * down * (int64_t)sizeof *first);
}

DK_INLINE void multiply_halves(const column *panel, size_t terms, matrix b, size_t columns,
                               bool add, column *sums, fetch_list *list, size_t halves) {
    for (size_t first = 0; first < columns; first += TILE, sums += TILE) {
        const float *starts[TILE];
        vf32 x[2][TILE];
        DK_UNROLL for (size_t j = 0; j < TILE; j++) {
            starts[j] = b.at + (int64_t)DK_MIN(first + j, columns - 1) * b.across;
            DK_UNROLL for (size_t h = 0; h < halves; h++) x[h][j] =
                add ? sums[j].half[h] : (vf32){0};
        }
        for (size_t i = 0; list && list->count && i < FETCHED_ROWS; i++) {
            const void *row = list->rows[--list->count];
            for (size_t at = 0; at < list->bytes; at += DK_ALIGNMENT)
                dk_fetch(row, at);
        }
        int64_t at = 0;
        for (const column *a = panel; a < panel + terms; a++, at += b.down) {
            DK_UNROLL for (size_t j = 0; j < TILE; j++) {
                const vf32 factor = vf32_splat(starts[j][at]);
                DK_UNROLL for (size_t h = 0; h < halves; h++) x[h][j] =
                    vf32_fma(a->half[h], factor, x[h][j]);
            }
        }
        DK_UNROLL for (size_t j = 0; j < TILE; j++) {
            sums[j].half[0] = x[0][j];
            sums[j].half[1] = halves == 2 ? x[1][j] : (vf32){0};
        }
    }
}

/* sums[j] = (add ? sums[j] : 0) + the sum over t of panel[t] * b[t][j], for the first `rows` */
static void multiply(const column *panel, size_t rows, size_t terms, matrix b, size_t columns,
                     bool add, column *sums, fetch_list *list) {
    if (rows > DK_LANES)
        multiply_halves(panel, terms, b, columns, add, sums, list, 2);
    else
        multiply_halves(panel, terms, b, columns, add, sums, list, 1);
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
            multiply(panel, rows, terms, from(b, term, first), columns, term > 0, sums, NULL);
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
DK_INLINE void exps_nonpositive(vf32 *x, size_t n) {
    vf32 bounded[DK_IN_STEP], fractions[DK_IN_STEP];
    vi32 exponents[DK_IN_STEP];
    DK_UNROLL for (size_t j = 0; j < n; j++) bounded[j] = vf32_max(vf32_splat(NEGLIGIBLE), x[j]);
    vf32_exps_in_parts(bounded, n, fractions, exponents);
    DK_UNROLL for (size_t j = 0; j < n; j++) {
        const vf32 power = vf32_power_of_two((vu32)exponents[j]);
        x[j] = (vf32)((vi32)vf32_fma(fractions[j], power, power) & ~(x[j] < NEGLIGIBLE));
    }
}

DK_INLINE vf32 add_exps(column *scores, size_t n, size_t half, vf32 peak, vf32 total) {
    vf32 x[DK_IN_STEP];
    DK_UNROLL for (size_t j = 0; j < n; j++) x[j] = scores[j].half[half] - peak;
    exps_nonpositive(x, n);
    DK_UNROLL for (size_t j = 0; j < n; j++) total += scores[j].half[half] = x[j];
    return total;
}

/* The state of an online softmax, which takes its scores a block at a time. */
typedef struct online_softmax {
    column peak, total;
    column rescale; /* rescales the earlier blocks to the new maximum */
} online_softmax;

static void exponentiate(column *scores, size_t rows, size_t count, online_softmax *r) {
    vf32 low = r->peak.half[0], high = r->peak.half[1];
    for (size_t i = 0; i < count; i++) {
        low = vf32_max(scores[i].half[0], low);
        high = vf32_max(scores[i].half[1], high);
    }
    for (size_t h = 0; h * DK_LANES < rows; h++) {
        const vf32 peak = h ? high : low;
        r->rescale.half[h] = r->peak.half[h] - peak;
        exps_nonpositive(&r->rescale.half[h], 1);
        r->peak.half[h] = peak;
        vf32 total = r->total.half[h] * r->rescale.half[h];
        size_t i = 0;
        for (; i + DK_IN_STEP <= count; i += DK_IN_STEP)
            total = add_exps(scores + i, DK_IN_STEP, h, peak, total);
        for (; i < count; i++)
            total = add_exps(scores + i, 1, h, peak, total);
        r->total.half[h] = total;
    }
}

/* What a panel fetches: its output, the next queries, and its part of the next head's keys and
 * values. */
static void list_later_rows(const dk_matmul_params *p, const float *const *inputs, size_t index,
                            size_t row, const float *output, fetch_list *list) {
    const size_t rows = DK_MIN(PANEL_ROWS, p->rows - row), after = row + rows;
    const size_t next = DK_MIN(index + 1, dk_shape_elements(&p->stack) - 1);
    const size_t keys = DK_MIN(PANEL_ROWS, p->columns - DK_MIN(row, p->columns));
    const matrix k = matrix_of(p, inputs, 1, next), v = matrix_of(p, inputs, 2, next);
    const matrix q = after < p->rows ? from(matrix_of(p, inputs, 0, index), after, 0)
                                     : matrix_of(p, inputs, 0, next);
    list->count = 0;
    list->bytes = p->terms * sizeof(float);
    if (keys) {
        list_rows(list, from(k, 0, row).at, k.across, keys);
        list_rows(list, from(v, row, 0).at, v.down, keys);
    }
    list_rows(list, q.at, q.down, DK_MIN(PANEL_ROWS, after < p->rows ? p->rows - after : p->rows));
    list_rows(list, output, p->write.strides[p->stack.rank], rows);
}

static void attend_panel(const dk_matmul_params *p, const float *const *inputs, matrix keys,
                         matrix values, size_t index, size_t row, float *output) {
    const size_t rows = DK_MIN(PANEL_ROWS, p->rows - row);
    const column scale = filled(p->scale);
    column queries[BLOCK], scores[BLOCK], sums[BLOCK];
    online_softmax r = {filled(-FLT_MAX), filled(0), filled(0)};
    pack(from(matrix_of(p, inputs, 0, index), row, 0), rows, p->terms, queries);
    scale_columns(queries, p->terms, &scale);
    fetch_list list;
    list_later_rows(p, inputs, index, row, output_row(p, output, index, row), &list);
    size_t first = 0;
    do {
        const size_t count = DK_MIN(BLOCK, p->columns - first);
        multiply(queries, rows, p->terms, from(keys, 0, first), count, false, scores, &list);
        if (p->mask)
            apply_mask(p, from(matrix_of(p, inputs, 3, index), row, first), rows, count, scores);
        exponentiate(scores, rows, count, &r);
        scale_columns(sums, first ? p->width : 0, &r.rescale);
        multiply(scores, rows, count, from(values, first, 0), p->width, first > 0, sums, &list);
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
        DK_FOR_VECTORS(at, count, length, {
            vf32_store(room + line * step + at, vf32_load(source + at, count), count);
            dk_fetch(source + at, (size_t)(4 * apart) * sizeof *source);
        });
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
