#include "worker/gpu/pipeline.h"

#include <string.h>
#include <unistd.h>

#include "base/memory.h"

#define LANES 2

typedef struct lane {
    dk_gpu_lane device;
    dk_tile tile; /* whose results are on their way, if `busy` */
    bool busy;
    bool staged; /* they go to the pinned twin, and not straight to their place */
} lane;

typedef struct pinned_range {
    const char *at;
    size_t bytes;
    bool refused;
} pinned_range;

struct dk_pipeline {
    lane lanes[LANES];
    size_t budget;
    pinned_range pinned[DK_LINK_SIDES];
};

dk_status dk_pipeline_new(const dk_gpu_api *api, dk_gpu *gpu, size_t budget,
                          dk_pipeline **pipeline) {
    dk_pipeline *made = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->budget = budget;
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < LANES; i++)
        status = dk_gpu_lane_open(api, gpu, &made->lanes[i].device);
    if (status == DK_OK)
        *pipeline = made;
    else
        dk_pipeline_free(made);
    return status;
}

static void unpin(dk_pipeline *pipeline, dk_link_side side) {
    const dk_gpu_lane *device = dk_pipeline_lane(pipeline);
    pinned_range *range = &pipeline->pinned[side];
    if (range->bytes)
        device->api->unpin(device->gpu, range->at);
    range->bytes = 0;
}

void dk_pipeline_free(dk_pipeline *pipeline) {
    if (!pipeline)
        return;
    unpin(pipeline, DK_LINK_REQUEST);
    unpin(pipeline, DK_LINK_REPLY);
    for (size_t i = 0; i < LANES; i++)
        dk_gpu_lane_close(&pipeline->lanes[i].device);
    free(pipeline);
}

size_t dk_pipeline_budget(const dk_pipeline *pipeline) {
    return pipeline->budget;
}

dk_gpu_lane *dk_pipeline_lane(dk_pipeline *pipeline) {
    return &pipeline->lanes[0].device;
}

static bool is_pinned(const dk_pipeline *pipeline, dk_link_side side, const void *at,
                      size_t bytes) {
    const pinned_range *range = &pipeline->pinned[side];
    const uintptr_t offset = (uintptr_t)at - (uintptr_t)range->at;
    return offset < range->bytes && bytes <= range->bytes - offset;
}

/* Pinning fills pages, and most of a link's are never used, so the range grows with the calls. */
dk_status dk_pipeline_pin(dk_pipeline *pipeline, dk_link_side side, const void *at, size_t bytes) {
    const dk_gpu_lane *device = dk_pipeline_lane(pipeline);
    pinned_range *range = &pipeline->pinned[side];
    if (bytes == 0 || is_pinned(pipeline, side, at, bytes))
        return DK_OK;
    if (range->refused)
        return dk_fail(DK_ERR_SYSTEM, "the driver has refused to pin this memory");
    unpin(pipeline, side);
    bytes = dk_round_up(bytes, (size_t)sysconf(_SC_PAGESIZE));
    const dk_gpu_problem problem = device->api->pin(device->gpu, at, bytes, side == DK_LINK_REPLY);
    *range = (pinned_range){at, problem ? 0 : bytes, problem != NULL};
    return dk_gpu_check(problem);
}

static void stage(const dk_operand *operand, dk_reach reach, uint32_t *pinned) {
    if (!operand->int16) {
        memcpy(pinned, (const uint32_t *)operand->values + reach.first,
               reach.count * DK_GPU_ELEMENT_BYTES);
        return;
    }
    const int16_t *values = (const int16_t *)operand->values + reach.first;
    for (size_t i = 0; i < reach.count; i++)
        pinned[i] = (uint32_t)values[i] + (values[i] < 0 ? DK_MODULUS : 0);
}

static dk_status upload(const dk_pipeline *pipeline, dk_gpu_lane *l, const dk_operand *operand,
                        dk_reach reach, dk_gpu_buffer *source) {
    const size_t bytes = reach.count * DK_GPU_ELEMENT_BYTES;
    const void *from = operand->int16 ? NULL : (const uint32_t *)operand->values + reach.first;
    const bool staged = operand->int16 || !is_pinned(pipeline, DK_LINK_REQUEST, from, bytes);
    DK_TRY(dk_gpu_reserve(l, source, reach.count, staged && bytes));
    if (bytes == 0)
        return DK_OK;
    if (staged)
        stage(operand, reach, source->host);
    return dk_gpu_check(l->api->upload(l->stream, staged ? source->host : from, bytes, source, 0));
}

static dk_status pack(const dk_pipeline *pipeline, lane *on, const dk_gpu_tiling *tiling, int side,
                      dk_gpu_buffer *packed) {
    dk_gpu_lane *l = &on->device;
    const dk_operand *operand = side == DK_GPU_LEFT ? &tiling->left : &tiling->right;
    DK_TRY(dk_gpu_reserve(l, packed, dk_packed_elements(operand, &on->tile), false));
    DK_TRY(upload(pipeline, l, operand, dk_operand_reach(operand, &on->tile), &l->source[side]));
    const dk_gather_arguments a = dk_operand_gather(operand, &on->tile, tiling->modular);
    const dk_gpu_launch launch = {
        .kernel = DK_GPU_GATHER,
        .arguments = &a,
        .argument_bytes = sizeof a,
        .buffers = {l->source[side].memory, packed->memory},
        .blocks = {dk_gpu_blocks(a.depth / 4), dk_gpu_blocks(a.lines), (unsigned)a.groups},
    };
    return dk_gpu_check(l->api->launch(l->stream, &launch));
}

/* Where the results of a tile's first group belong. */
static dk_gpu_rows place_of(const dk_gpu_tiling *tiling, const dk_tile *tile, char *results) {
    const size_t at = tile->first[DK_GROUPS] * tiling->group_pitch +
                      tile->first[DK_ROWS] * tiling->row_pitch + tile->first[DK_COLUMNS];
    return (dk_gpu_rows){results + at * DK_GPU_ELEMENT_BYTES, tile->count[DK_ROWS],
                         tile->count[DK_COLUMNS] * DK_GPU_ELEMENT_BYTES,
                         tiling->row_pitch * DK_GPU_ELEMENT_BYTES};
}

static dk_status multiply(const dk_pipeline *pipeline, lane *on, const dk_gpu_tiling *tiling,
                          const dk_gpu_buffer *right, char *results) {
    dk_gpu_lane *l = &on->device;
    const dk_tile *tile = &on->tile;
    const dk_combine_arguments a = {
        .groups = (int)tile->count[DK_GROUPS],
        .rows = (int)tile->count[DK_ROWS],
        .columns = (int)tile->count[DK_COLUMNS],
        .padded_rows = (int)dk_tile_padded(tile, DK_ROWS),
        .padded_columns = (int)dk_tile_padded(tile, DK_COLUMNS),
        .modular = tiling->modular,
    };
    const int batch = a.groups * (a.modular ? DK_GPU_RESIDUES : 1);
    const size_t count = (size_t)a.groups * a.rows * a.columns;
    dk_gpu_rows place = place_of(tiling, tile, results);
    on->staged = a.groups > 1 || tile->first[DK_DEPTH] > 0 ||
                 !is_pinned(pipeline, DK_LINK_REPLY, place.at,
                            place.count * place.pitch - (place.pitch - place.bytes));
    DK_TRY(dk_gpu_reserve(l, &l->sums, (size_t)batch * a.padded_rows * a.padded_columns, false));
    DK_TRY(dk_gpu_reserve(l, &l->results, count, on->staged));
    if (on->staged)
        place = (dk_gpu_rows){l->results.host, (size_t)a.groups * a.rows, place.bytes, place.bytes};
    const dk_gpu_product product = {
        .bytes = a.modular,
        .batch = batch,
        .rows = a.padded_rows,
        .columns = a.padded_columns,
        .depth = (int)dk_tile_padded(tile, DK_DEPTH),
        .left = l->packed[DK_GPU_LEFT].memory,
        .right = right->memory,
        .sums = l->sums.memory,
    };
    const dk_gpu_launch launch = {
        .kernel = DK_GPU_COMBINE,
        .arguments = &a,
        .argument_bytes = sizeof a,
        .buffers = {l->sums.memory, l->results.memory},
        .blocks = {dk_gpu_blocks(a.columns), dk_gpu_blocks(a.rows), (unsigned)a.groups},
    };
    DK_TRY(dk_gpu_check(l->api->multiply(l->stream, &product)));
    DK_TRY(dk_gpu_check(l->api->launch(l->stream, &launch)));
    return dk_gpu_check(l->api->download(l->stream, &l->results, place));
}

static dk_status start_tile(const dk_pipeline *pipeline, lane *on, const dk_gpu_tiling *tiling,
                            size_t index, const dk_gpu_resident *resident, char *results) {
    dk_gpu_buffer *right = &on->device.packed[DK_GPU_RIGHT];
    on->tile = dk_tile_at(tiling, index);
    on->busy = true;
    DK_TRY(pack(pipeline, on, tiling, DK_GPU_LEFT, &on->device.packed[DK_GPU_LEFT]));
    if (resident->tiles)
        right = &resident->tiles[index % dk_tiles_per_row_step(tiling)];
    else if (resident->matrix.weights.memory)
        DK_TRY(dk_gpu_matrix_widen(&on->device, &resident->matrix, &on->tile));
    else
        DK_TRY(pack(pipeline, on, tiling, DK_GPU_RIGHT, right));
    return multiply(pipeline, on, tiling, right, results);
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
static dk_status finish_tile(lane *on, const dk_gpu_tiling *tiling, char *results) {
    if (!on->busy)
        return DK_OK;
    DK_TRY(dk_gpu_lane_finish(&on->device, DK_OK));
    on->busy = false;
    const dk_tile *tile = &on->tile;
    const dk_gpu_rows place = place_of(tiling, tile, results);
    for (size_t line = 0; on->staged && line < tile->count[DK_GROUPS] * place.count; line++) {
        void *to = (char *)place.at +
                   line / place.count * tiling->group_pitch * DK_GPU_ELEMENT_BYTES +
                   line % place.count * place.pitch;
        const void *from = (const char *)on->device.results.host + line * place.bytes;
        if (tile->first[DK_DEPTH] == 0)
            memcpy(to, from, place.bytes);
        else if (tiling->modular)
            add_shares(to, from, tile->count[DK_COLUMNS]);
        else
            add_floats(to, from, tile->count[DK_COLUMNS]);
    }
    return DK_OK;
}

/* Leaves nothing running, and returns the first failure. */
static dk_status drain(dk_pipeline *pipeline, dk_status status) {
    for (lane *on = pipeline->lanes; on < pipeline->lanes + LANES; on++) {
        if (on->busy)
            status = dk_gpu_lane_finish(&on->device, status);
        on->busy = false;
    }
    return status;
}

dk_status dk_pipeline_pack(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                           dk_gpu_buffer *packed, size_t count) {
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count; i++) {
        lane *on = &pipeline->lanes[i % LANES];
        status = dk_gpu_lane_finish(&on->device, DK_OK);
        on->tile = dk_tile_at(tiling, i);
        on->busy = true;
        if (status == DK_OK)
            status = pack(pipeline, on, tiling, DK_GPU_RIGHT, &packed[i]);
    }
    return drain(pipeline, status);
}

dk_status dk_pipeline_run(dk_pipeline *pipeline, const dk_gpu_tiling *tiling,
                          const dk_gpu_resident *resident, void *results) {
    const size_t count = dk_tile_count(tiling);
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < count + LANES; i++) {
        lane *on = &pipeline->lanes[i % LANES];
        status = finish_tile(on, tiling, results);
        if (status == DK_OK && i < count)
            status = start_tile(pipeline, on, tiling, i, resident, results);
    }
    return drain(pipeline, status);
}
