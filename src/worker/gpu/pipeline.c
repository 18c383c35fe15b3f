#include "worker/gpu/pipeline.h"

#include <string.h>

#include "base/memory.h"

#define LANES 2
#define ELEMENT_BYTES 4

enum { LEFT, RIGHT, SIDES };

typedef struct lane {
    const dk_gpu_api *api;
    dk_gpu *gpu;
    dk_gpu_stream *stream;
    dk_gpu_buffer source[SIDES], packed[SIDES], sums, results;
    dk_tile tile; /* whose results are on their way, if `busy` */
    bool busy;
} lane;

struct dk_pipeline {
    lane lanes[LANES];
    size_t budget;
};

static dk_status check(dk_gpu_problem problem) {
    return problem ? dk_fail(DK_ERR_SYSTEM, "%s", problem) : DK_OK;
}

dk_status dk_pipeline_new(const dk_gpu_api *api, dk_gpu *gpu, size_t budget,
                          dk_pipeline **pipeline) {
    dk_pipeline *made = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->budget = budget;
    dk_status status = DK_OK;
    for (lane *l = made->lanes; status == DK_OK && l < made->lanes + LANES; l++) {
        *l = (lane){.api = api, .gpu = gpu};
        status = check(api->new_stream(gpu, &l->stream));
    }
    if (status == DK_OK)
        *pipeline = made;
    else
        dk_pipeline_free(made);
    return status;
}

void dk_pipeline_free(dk_pipeline *pipeline) {
    if (!pipeline)
        return;
    for (lane *l = pipeline->lanes; l < pipeline->lanes + LANES && l->stream; l++) {
        dk_gpu_buffer *buffers[] = {&l->source[LEFT],  &l->source[RIGHT], &l->packed[LEFT],
                                    &l->packed[RIGHT], &l->sums,          &l->results};
        for (size_t i = 0; i < DK_COUNT(buffers); i++)
            l->api->release(l->gpu, buffers[i]);
        l->api->free_stream(l->stream);
    }
    free(pipeline);
}

size_t dk_pipeline_budget(const dk_pipeline *pipeline) {
    return pipeline->budget;
}

/* Nothing that is still running may use the buffer. */
static dk_status reserve(lane *l, dk_gpu_buffer *buffer, size_t elements, bool pinned_twin) {
    const size_t bytes = DK_MAX(elements, 1) * ELEMENT_BYTES;
    if (bytes <= buffer->bytes)
        return DK_OK;
    l->api->release(l->gpu, buffer);
    *buffer = (dk_gpu_buffer){0};
    const dk_status status = check(l->api->allocate(l->gpu, bytes, pinned_twin, buffer));
    if (status == DK_OK) {
        buffer->bytes = bytes;
        return DK_OK;
    }
    l->api->release(l->gpu, buffer);
    *buffer = (dk_gpu_buffer){0};
    return dk_fail_in(status, "the device has no room for %zu more bytes; run fewer workers on it",
                      bytes);
}

static void stage(const dk_operand *operand, dk_reach reach, uint32_t *pinned) {
    if (!operand->int16) {
        memcpy(pinned, (const uint32_t *)operand->values + reach.first,
               reach.count * ELEMENT_BYTES);
        return;
    }
    const int16_t *values = (const int16_t *)operand->values + reach.first;
    for (size_t i = 0; i < reach.count; i++)
        pinned[i] = (uint32_t)values[i] + (values[i] < 0 ? DK_MODULUS : 0);
}

static unsigned blocks_for(int threads) {
    return (unsigned)dk_divide_up((size_t)threads, DK_GPU_BLOCK);
}

static dk_status pack(lane *l, const dk_gpu_tiling *tiling, int side, const dk_tile *tile,
                      dk_gpu_buffer *packed) {
    const dk_operand *operand = side == LEFT ? &tiling->left : &tiling->right;
    const dk_reach reach = dk_operand_reach(operand, tile);
    dk_gpu_buffer *source = &l->source[side];
    DK_TRY(reserve(l, source, reach.count, true));
    DK_TRY(reserve(l, packed, dk_packed_elements(operand, tile), false));
    if (reach.count) {
        stage(operand, reach, source->host);
        DK_TRY(check(l->api->upload(l->stream, source, reach.count * ELEMENT_BYTES)));
    }
    const dk_gather_arguments a = dk_operand_gather(operand, tile, tiling->modular);
    const dk_gpu_launch launch = {
        .kernel = DK_GPU_GATHER,
        .arguments = &a,
        .argument_bytes = sizeof a,
        .source = source->memory,
        .target = packed->memory,
        .blocks = {blocks_for(a.depth / 4), blocks_for(a.lines), (unsigned)a.groups},
    };
    return check(l->api->launch(l->stream, &launch));
}

static dk_status start_tile(lane *l, const dk_gpu_tiling *tiling, const dk_gpu_buffer *right) {
    const dk_tile *tile = &l->tile;
    DK_TRY(pack(l, tiling, LEFT, tile, &l->packed[LEFT]));
    if (!right) {
        DK_TRY(pack(l, tiling, RIGHT, tile, &l->packed[RIGHT]));
        right = &l->packed[RIGHT];
    }
    const dk_combine_arguments a = {
        .groups = (int)tile->count[DK_GROUPS],
        .rows = (int)tile->count[DK_ROWS],
        .columns = (int)tile->count[DK_COLUMNS],
        .padded_rows = (int)dk_tile_padded(tile, DK_ROWS),
        .padded_columns = (int)dk_tile_padded(tile, DK_COLUMNS),
        .modular = tiling->modular,
    };
    const int batch = a.groups * (a.modular ? DK_GPU_RESIDUES : 1);
    const size_t results = (size_t)a.groups * a.rows * a.columns;
    DK_TRY(reserve(l, &l->sums, (size_t)batch * a.padded_rows * a.padded_columns, false));
    DK_TRY(reserve(l, &l->results, results, true));
    const dk_gpu_product product = {
        .bytes = a.modular,
        .batch = batch,
        .rows = a.padded_rows,
        .columns = a.padded_columns,
        .depth = (int)dk_tile_padded(tile, DK_DEPTH),
        .left = l->packed[LEFT].memory,
        .right = right->memory,
        .sums = l->sums.memory,
    };
    const dk_gpu_launch launch = {
        .kernel = DK_GPU_COMBINE,
        .arguments = &a,
        .argument_bytes = sizeof a,
        .source = l->sums.memory,
        .target = l->results.memory,
        .blocks = {blocks_for(a.columns), blocks_for(a.rows), (unsigned)a.groups},
    };
    DK_TRY(check(l->api->multiply(l->stream, &product)));
    DK_TRY(check(l->api->launch(l->stream, &launch)));
    return check(l->api->download(l->stream, &l->results, results * ELEMENT_BYTES));
}

static void add_floats(float *sums, const float *parts, size_t count) {
    for (size_t i = 0; i < count; i++)
        sums[i] += parts[i];
}

static void add_shares(uint32_t *sums, const uint32_t *parts, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const uint64_t sum = (uint64_t)sums[i] + parts[i];
        sums[i] = (uint32_t)(sum < DK_MODULUS ? sum : sum - DK_MODULUS);
    }
}

/* Tiles must be finished in order: the first along the depth stores, and the others add. */
static dk_status finish_tile(lane *l, const dk_gpu_tiling *tiling, char *results) {
    if (!l->busy)
        return DK_OK;
    DK_TRY(check(l->api->wait(l->stream)));
    l->busy = false;
    const dk_tile *tile = &l->tile;
    const size_t columns = tile->count[DK_COLUMNS];
    for (size_t line = 0; line < tile->count[DK_GROUPS] * tile->count[DK_ROWS]; line++) {
        const size_t group = tile->first[DK_GROUPS] + line / tile->count[DK_ROWS];
        const size_t row = tile->first[DK_ROWS] + line % tile->count[DK_ROWS];
        const size_t at =
            group * tiling->group_pitch + row * tiling->row_pitch + tile->first[DK_COLUMNS];
        void *to = results + at * ELEMENT_BYTES;
        const void *from = (const char *)l->results.host + line * columns * ELEMENT_BYTES;
        if (tile->first[DK_DEPTH] == 0)
            memcpy(to, from, columns * ELEMENT_BYTES);
        else if (tiling->modular)
            add_shares(to, from, columns);
        else
            add_floats(to, from, columns);
    }
    return DK_OK;
}

/* Leaves nothing running, and returns the first failure. */
static dk_status drain(dk_pipeline *pipeline, dk_status status) {
    for (lane *l = pipeline->lanes; l < pipeline->lanes + LANES; l++) {
        const dk_gpu_problem problem = l->busy ? l->api->wait(l->stream) : NULL;
        if (status == DK_OK)
            status = check(problem);
        l->busy = false;
    }
    return status;
}

dk_status dk_pipeline_pack(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                           dk_gpu_buffer *packed, size_t count) {
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count; i++) {
        lane *l = &pipeline->lanes[i % LANES];
        const dk_tile tile = dk_tile_at(tiling, i);
        status = check(l->api->wait(l->stream));
        l->busy = true;
        if (status == DK_OK)
            status = pack(l, tiling, RIGHT, &tile, &packed[i]);
    }
    return drain(pipeline, status);
}

dk_status dk_pipeline_run(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                          const dk_gpu_buffer *packed, void *results) {
    const size_t count = dk_tile_count(tiling);
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count + LANES; i++) {
        lane *l = &pipeline->lanes[i % LANES];
        status = finish_tile(l, tiling, results);
        if (status != DK_OK || i >= count)
            continue;
        l->tile = dk_tile_at(tiling, i);
        l->busy = true;
        status = start_tile(l, tiling, packed ? &packed[i % dk_tiles_per_row_step(tiling)] : NULL);
    }
    return drain(pipeline, status);
}
