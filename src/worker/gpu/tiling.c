#include "worker/gpu/tiling.h"

#include "base/memory.h"

/* Keeps int32 sums of residue products from overflowing, and every grid within CUDA's limits.
 * PoCL would compile a kernel anew for a grid of 65,535 threads a side. */
#define MAX_SIDE 32768
#define MAX_GROUPS 4096
/* Tiles of weights leave room for at least this many rows. */
#define USUAL_ROWS 128
/* Copying so many elements takes far longer than starting a tile. */
#define OVERLAPPED_ELEMENTS (1 << 18)
#define MAX_OVERLAPPED_STEPS 8

size_t dk_tile_padded(const dk_tile *tile, dk_gpu_tile_axis axis) {
    return dk_round_up(tile->count[axis], DK_GPU_BLOCK);
}

size_t dk_packed_elements(const dk_operand *operand, const dk_tile *tile) {
    return tile->count[DK_GROUPS] * dk_tile_padded(tile, operand->pixel_axis) *
           dk_tile_padded(tile, operand->term_axis);
}

static size_t pixels_of(const dk_conv *conv) {
    return (size_t)conv->window.out_h * (size_t)conv->window.out_w;
}

/* The input pixel at the first corner of an output pixel's window, or just past its last corner,
 * moved into the image. Neither ever falls as `pixel` rises. */
static size_t window_bound(const dk_conv *conv, size_t pixel, bool last) {
    const dk_window *w = &conv->window;
    const int within = (int)(pixel % pixels_of(conv));
    int y = within / w->out_w * w->stride_h - w->pad_top;
    int x = within % w->out_w * w->stride_w - w->pad_left;
    if (last) {
        y += (w->kernel_h - 1) * w->dilation_h;
        x += (w->kernel_w - 1) * w->dilation_w + 1;
    }
    x = y < 0 || y >= w->in_h ? 0 : DK_MAX(0, DK_MIN(x, w->in_w));
    y = DK_MAX(0, DK_MIN(y, w->in_h));
    return (pixel / pixels_of(conv) * (size_t)w->in_h + (size_t)y) * (size_t)w->in_w + (size_t)x;
}

static size_t first_pixel(const dk_operand *operand, const dk_tile *tile) {
    return tile->first[DK_GROUPS] * operand->group_pixels + tile->first[operand->pixel_axis];
}

static size_t group_channels(const dk_operand *operand) {
    return operand->group_pixels ? 0 : (size_t)(operand->conv.in_c / operand->conv.groups);
}

dk_reach dk_operand_reach(const dk_operand *operand, const dk_tile *tile) {
    const size_t first = first_pixel(operand, tile);
    const size_t last = first + (tile->count[DK_GROUPS] - 1) * operand->group_pixels +
                        tile->count[operand->pixel_axis] - 1;
    const size_t begin = window_bound(&operand->conv, first, false);
    const size_t end = window_bound(&operand->conv, last, true);
    const size_t channels = (size_t)operand->conv.in_c;
    const dk_window *w = &operand->conv.window;
    if (begin == end || w->kernel_h > 1 || w->kernel_w > 1)
        return (dk_reach){begin * channels, (end - begin) * channels};
    /* Terms are channels here, so even one long row splits. */
    const size_t step = group_channels(operand);
    const size_t first_channel = tile->first[DK_GROUPS] * step + tile->first[operand->term_axis];
    const size_t width = (tile->count[DK_GROUPS] - 1) * step + tile->count[operand->term_axis];
    return (dk_reach){begin * channels + first_channel, (end - 1 - begin) * channels + width};
}

dk_gather_arguments dk_operand_gather(const dk_operand *operand, const dk_tile *tile,
                                      bool modular) {
    const dk_conv *conv = &operand->conv;
    const dk_window *w = &conv->window;
    const size_t pixel = first_pixel(operand, tile);
    const size_t image_start = pixel / pixels_of(conv) * dk_conv_inputs(conv);
    const bool transposed = operand->pixel_axis == DK_DEPTH;
    return (dk_gather_arguments){
        .in_h = w->in_h,
        .in_w = w->in_w,
        .in_c = conv->in_c,
        .out_h = w->out_h,
        .out_w = w->out_w,
        .kernel_w = w->kernel_w,
        .stride_h = w->stride_h,
        .stride_w = w->stride_w,
        .dilation_h = w->dilation_h,
        .dilation_w = w->dilation_w,
        .pad_top = w->pad_top,
        .pad_left = w->pad_left,
        .tap_channels = conv->in_c / conv->groups,
        .group_channels = (int)group_channels(operand),
        .group_pixels = (int)operand->group_pixels,
        .first_pixel = (unsigned)(pixel % pixels_of(conv)),
        .first_term = (unsigned)tile->first[operand->term_axis],
        .first_channel = (unsigned)(tile->first[DK_GROUPS] * group_channels(operand)),
        .origin = (unsigned)(dk_operand_reach(operand, tile).first - image_start),
        .pixels = (int)tile->count[operand->pixel_axis],
        .terms = (int)tile->count[operand->term_axis],
        .groups = (int)tile->count[DK_GROUPS],
        .lines = (int)dk_tile_padded(tile, transposed ? operand->term_axis : operand->pixel_axis),
        .depth = (int)dk_tile_padded(tile, DK_DEPTH),
        .transposed = transposed,
        .modular = modular,
    };
}

static size_t steps_along(const dk_gpu_tiling *tiling, dk_gpu_tile_axis axis) {
    return dk_divide_up(tiling->size[axis], tiling->step[axis]);
}

size_t dk_tiles_per_row_step(const dk_gpu_tiling *tiling) {
    return steps_along(tiling, DK_GROUPS) * steps_along(tiling, DK_COLUMNS) *
           steps_along(tiling, DK_DEPTH);
}

size_t dk_tile_count(const dk_gpu_tiling *tiling) {
    return steps_along(tiling, DK_ROWS) * dk_tiles_per_row_step(tiling);
}

static void place_tile(const dk_gpu_tiling *tiling, dk_gpu_tile_axis axis, size_t step,
                       dk_tile *tile) {
    tile->first[axis] = step * tiling->step[axis];
    tile->count[axis] = DK_MIN(tiling->step[axis], tiling->size[axis] - tile->first[axis]);
}

dk_tile dk_tile_at(const dk_gpu_tiling *tiling, size_t index) {
    static const dk_gpu_tile_axis fastest_first[] = {DK_DEPTH, DK_COLUMNS, DK_GROUPS, DK_ROWS};
    dk_tile tile = {0};
    for (size_t i = 0; i < DK_COUNT(fastest_first); i++) {
        const size_t steps = steps_along(tiling, fastest_first[i]);
        place_tile(tiling, fastest_first[i], index % steps, &tile);
        index /= steps;
    }
    return tile;
}

static bool packed_tile_fits(const dk_gpu_tiling *tiling, size_t budget) {
    const dk_tile tile = dk_tile_at(tiling, 0);
    const size_t sums = tile.count[DK_GROUPS] * dk_tile_padded(&tile, DK_ROWS) *
                        dk_tile_padded(&tile, DK_COLUMNS) * (tiling->modular ? DK_GPU_RESIDUES : 1);
    return sums <= budget && dk_packed_elements(&tiling->left, &tile) <= budget &&
           dk_packed_elements(&tiling->right, &tile) <= budget;
}

static bool reach_fits(const dk_gpu_tiling *tiling, const dk_operand *operand, size_t budget) {
    dk_tile tile = dk_tile_at(tiling, 0);
    for (size_t step = 0; step < steps_along(tiling, operand->pixel_axis); step++) {
        place_tile(tiling, operand->pixel_axis, step, &tile);
        if (dk_operand_reach(operand, &tile).count > budget)
            return false;
    }
    return true;
}

static bool halve(dk_gpu_tiling *tiling, dk_gpu_tile_axis axis) {
    if (tiling->step[axis] == 1)
        return false;
    tiling->step[axis] = dk_divide_up(tiling->step[axis], 2);
    return true;
}

static void fit_reach(dk_gpu_tiling *tiling, const dk_operand *operand, size_t budget) {
    while (!reach_fits(tiling, operand, budget))
        if (!(operand->group_pixels && halve(tiling, DK_GROUPS)) &&
            !halve(tiling, operand->pixel_axis))
            return;
}

static void fit_packed_tile(dk_gpu_tiling *tiling, size_t budget) {
    for (dk_gpu_tile_axis axis = DK_GROUPS; axis < DK_AXES; axis++)
        tiling->step[axis] = DK_MIN(tiling->size[axis], axis == DK_GROUPS ? MAX_GROUPS : MAX_SIDE);
    while (!packed_tile_fits(tiling, budget)) {
        dk_gpu_tile_axis longest = DK_ROWS;
        for (dk_gpu_tile_axis axis = DK_COLUMNS; axis < DK_AXES; axis++)
            if (tiling->step[axis] > tiling->step[longest])
                longest = axis;
        if (!halve(tiling, DK_GROUPS) && !halve(tiling, longest))
            return;
    }
}

dk_gpu_tiling dk_gpu_tiling_forward(const dk_conv *conv, dk_numbers numbers, const void *weights,
                                    size_t budget) {
    const size_t channels = (size_t)(conv->out_c / conv->groups);
    const size_t terms = dk_conv_terms(conv);
    dk_gpu_tiling tiling = {
        .size = {(size_t)conv->groups, USUAL_ROWS, channels, terms},
        .left = {*conv, 0, DK_ROWS, DK_DEPTH, NULL, false},
        .right = {dk_conv_dense((int)terms, 1), channels, DK_COLUMNS, DK_DEPTH, weights,
                  numbers == DK_NUMBERS_MODULAR},
        .modular = numbers != DK_NUMBERS_FLOAT,
        .group_pitch = channels,
        .row_pitch = (size_t)conv->out_c,
    };
    fit_packed_tile(&tiling, budget);
    fit_reach(&tiling, &tiling.right, budget);
    return tiling;
}

/* A lone tile would overlap with nothing. Weights that are not on the device are sent again for
 * each step, so then there are no more steps than must be. */
static size_t overlapped_rows(const dk_gpu_tiling *tiling, size_t items) {
    const dk_conv *conv = &tiling->left.conv;
    const size_t rows = tiling->size[DK_ROWS];
    const size_t copied = items * (dk_conv_inputs(conv) + dk_conv_outputs(conv));
    const size_t steps =
        DK_MIN(DK_MIN(copied / OVERLAPPED_ELEMENTS, rows / USUAL_ROWS), MAX_OVERLAPPED_STEPS);
    return steps < 2 || tiling->right.values ? rows
                                             : dk_round_up(dk_divide_up(rows, steps), DK_GPU_BLOCK);
}

void dk_gpu_tiling_set_items(dk_gpu_tiling *tiling, const void *input, size_t items,
                             size_t budget) {
    tiling->left.values = input;
    tiling->size[DK_ROWS] = items * pixels_of(&tiling->left.conv);
    tiling->step[DK_ROWS] = DK_MIN(overlapped_rows(tiling, items), MAX_SIDE);
    while (!packed_tile_fits(tiling, budget))
        if (!halve(tiling, DK_ROWS))
            break;
    fit_reach(tiling, &tiling->left, budget);
}

dk_gpu_tiling dk_gpu_tiling_gradient(const dk_conv *conv, dk_numbers numbers, const void *input,
                                     const void *output_gradient, size_t items, size_t budget) {
    const size_t channels = (size_t)(conv->out_c / conv->groups);
    const size_t terms = dk_conv_terms(conv);
    dk_conv output_pixel = dk_conv_dense(conv->out_c, conv->groups);
    output_pixel.groups = conv->groups;
    dk_gpu_tiling tiling = {
        .size = {(size_t)conv->groups, channels, terms, items * pixels_of(conv)},
        .left = {output_pixel, 0, DK_DEPTH, DK_ROWS, output_gradient, false},
        .right = {*conv, 0, DK_DEPTH, DK_COLUMNS, input, false},
        .modular = numbers != DK_NUMBERS_FLOAT,
        .group_pitch = channels * terms,
        .row_pitch = terms,
    };
    fit_packed_tile(&tiling, budget);
    fit_reach(&tiling, &tiling.left, budget);
    fit_reach(&tiling, &tiling.right, budget);
    return tiling;
}
