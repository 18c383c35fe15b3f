#include "worker/gpu/matrix.h"

#include <string.h>

#include "base/memory.h"
#include "ops/window.h"

/* So many products of a centred share and an int16 fit 63 bits. */
#define MAX_DEPTH (1 << 17)
/* The depth is shared among threads until there are about so many, to keep the memory busy. */
#define WANTED_THREADS (1 << 17)
#define MAX_SLICES 128
#define OCTET_BYTES (DK_GPU_OCTET * sizeof(int16_t))
#define SUM_ELEMENTS 2

static size_t octets_of(size_t depth) {
    return dk_divide_up(depth, DK_GPU_OCTET);
}

size_t dk_gpu_matrix_bytes(const dk_conv *conv, dk_numbers numbers, size_t budget) {
    const size_t depth = octets_of((size_t)conv->in_c) * DK_GPU_OCTET;
    const size_t columns = (size_t)conv->out_c;
    const bool suits = numbers == DK_NUMBERS_MODULAR && dk_conv_is_dense(conv) &&
                       depth <= MAX_DEPTH && depth * columns <= INT32_MAX &&
                       DK_GPU_FEW_ROWS * DK_MAX(depth, SUM_ELEMENTS * columns) <= budget;
    return suits ? depth * columns * sizeof(int16_t) : 0;
}

static void stage_octets(const dk_gpu_matrix *matrix, const int16_t *weights, size_t first,
                         size_t count, int16_t *staged) {
    for (size_t column = 0; column < matrix->columns; column++, weights += matrix->depth)
        for (size_t i = 0; i < count; i++) {
            const size_t term = (first + i) * DK_GPU_OCTET;
            int16_t *octet = staged + (i * matrix->columns + column) * DK_GPU_OCTET;
            if (term + DK_GPU_OCTET <= matrix->depth) {
                memcpy(octet, weights + term, OCTET_BYTES);
                continue;
            }
            memset(octet, 0, OCTET_BYTES);
            memcpy(octet, weights + term, (matrix->depth - term) * sizeof *weights);
        }
}

dk_status dk_gpu_matrix_load(dk_gpu_lane *lane, const dk_conv *conv, const int16_t *weights,
                             size_t budget, dk_gpu_matrix *matrix) {
    *matrix = (dk_gpu_matrix){.depth = (size_t)conv->in_c, .columns = (size_t)conv->out_c};
    const size_t octets = octets_of(matrix->depth), line_bytes = matrix->columns * OCTET_BYTES;
    const size_t line = line_bytes / DK_GPU_ELEMENT_BYTES, step = DK_MIN(octets, budget / line);
    dk_gpu_buffer *staging = &lane->source[DK_GPU_RIGHT];
    DK_TRY(dk_gpu_reserve(lane, &matrix->weights, octets * line, false));
    DK_TRY(dk_gpu_reserve(lane, staging, step * line, true));
    for (size_t first = 0; first < octets; first += step) {
        const size_t count = DK_MIN(step, octets - first);
        stage_octets(matrix, weights, first, count, staging->host);
        const dk_status status = dk_gpu_check(lane->api->upload(
            lane->stream, staging->host, count * line_bytes, &matrix->weights, first * line_bytes));
        DK_TRY(dk_gpu_lane_finish(lane, status));
    }
    return DK_OK;
}

/* Centred, and padded to whole octets. */
static void stage_rows(const uint32_t *input, size_t rows, size_t depth, uint32_t *staged) {
    const size_t padded = octets_of(depth) * DK_GPU_OCTET;
    for (size_t row = 0; row < rows; row++, input += depth, staged += padded) {
        for (size_t i = 0; i < depth; i++)
            staged[i] = input[i] - (input[i] > DK_MODULUS / 2 ? DK_MODULUS : 0);
        memset(staged + depth, 0, (padded - depth) * sizeof *staged);
    }
}

static dk_status start_rows(dk_gpu_lane *lane, const dk_gpu_matrix *matrix, const uint32_t *input,
                            size_t rows, size_t budget) {
    const size_t octets = octets_of(matrix->depth), inputs = rows * octets * DK_GPU_OCTET;
    const size_t outputs = rows * matrix->columns;
    const size_t most = DK_MIN(DK_MIN(octets, MAX_SLICES), budget / SUM_ELEMENTS / outputs);
    const size_t slices = DK_MIN(dk_divide_up(WANTED_THREADS, matrix->columns), most);
    dk_gpu_buffer *source = &lane->source[DK_GPU_LEFT];
    DK_TRY(dk_gpu_reserve(lane, source, inputs, true));
    DK_TRY(dk_gpu_reserve(lane, &lane->sums, slices * outputs * SUM_ELEMENTS, false));
    DK_TRY(dk_gpu_reserve(lane, &lane->results, outputs, true));
    stage_rows(input, rows, matrix->depth, source->host);

    const dk_rows_arguments a = {(int)rows, (int)matrix->columns, (int)octets, (int)slices};
    const unsigned blocks = dk_gpu_blocks((int)dk_gpu_blocks(a.columns));
    const dk_gpu_launch launches[] = {
        {DK_GPU_MULTIPLY_ROWS,
         &a,
         sizeof a,
         {source->memory, matrix->weights.memory, lane->sums.memory},
         {1, blocks, (unsigned)slices}},
        {DK_GPU_ADD_SLICES,
         &a,
         sizeof a,
         {lane->sums.memory, lane->results.memory},
         {1, blocks, (unsigned)rows}},
    };
    DK_TRY(dk_gpu_check(
        lane->api->upload(lane->stream, source->host, inputs * sizeof *input, source, 0)));
    for (size_t i = 0; i < DK_COUNT(launches); i++)
        DK_TRY(dk_gpu_check(lane->api->launch(lane->stream, &launches[i])));
    const size_t bytes = outputs * sizeof *input;
    return dk_gpu_check(lane->api->download(lane->stream, &lane->results,
                                            (dk_gpu_rows){lane->results.host, 1, bytes, bytes}));
}

dk_status dk_gpu_matrix_multiply(dk_gpu_lane *lane, const dk_gpu_matrix *matrix,
                                 const uint32_t *input, size_t rows, size_t budget,
                                 uint32_t *output) {
    DK_TRY(dk_gpu_lane_finish(lane, start_rows(lane, matrix, input, rows, budget)));
    memcpy(output, lane->results.host, rows * matrix->columns * sizeof *output);
    return DK_OK;
}

dk_status dk_gpu_matrix_widen(dk_gpu_lane *lane, const dk_gpu_matrix *matrix, const dk_tile *tile) {
    const dk_widen_arguments a = {
        .all_columns = (int)matrix->columns,
        .first_column = (int)tile->first[DK_COLUMNS],
        .first_term = (int)tile->first[DK_DEPTH],
        .columns = (int)tile->count[DK_COLUMNS],
        .terms = (int)tile->count[DK_DEPTH],
        .lines = (int)dk_tile_padded(tile, DK_COLUMNS),
        .depth = (int)dk_tile_padded(tile, DK_DEPTH),
    };
    dk_gpu_buffer *packed = &lane->packed[DK_GPU_RIGHT];
    DK_TRY(dk_gpu_reserve(lane, packed, (size_t)a.lines * (size_t)a.depth, false));
    const dk_gpu_launch launch = {DK_GPU_WIDEN,
                                  &a,
                                  sizeof a,
                                  {matrix->weights.memory, packed->memory},
                                  {dk_gpu_blocks(a.depth / 4), dk_gpu_blocks(a.lines), 1}};
    return dk_gpu_check(lane->api->launch(lane->stream, &launch));
}
