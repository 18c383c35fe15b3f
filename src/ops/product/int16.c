/* Modular products in 16-bit integers, exact on any CPU. A convolution is a matrix product whose
 * rows are output pixels and whose columns are the output channels of a group. */
#include <string.h>

#include "ops/product/method.h"
#include "ops/product/planes.h"
#include "ops/window.h"

enum { SLICE_PAIRS = DK_GEMM_TERMS / 2, SLICE_TAPS = 32 };

typedef struct packed_layer {
    dk_conv conv;
    dk_form form;
    const dk_gemm_kernels *gemm;
    const dk_plane_kernels *kernels;
    size_t taps, depth, pairs; /* `depth` input channels of a group make `pairs` */
    size_t columns, panels;    /* of a group */
    size_t plane;
    uint32_t *weights; /* [group][panel][plane] */
} packed_layer;

typedef struct pass_job {
    const packed_layer *layer;
    const uint32_t *input;
    uint32_t *output;
    int16_t *planes;
    size_t plane;
    size_t items, threads;
    size_t rows, panel_blocks;
} pass_job;

/* By Cauchy-Schwarz, from the norm of each channel. Those of `exact` are well within the bound. */
static bool limbs_are_safe(const dk_conv *conv, const int16_t *weights) {
    const uint64_t largest_sum = INT32_MAX >> (DK_LIMB_BITS - 1);
    const size_t terms = dk_conv_terms(conv);
    const uint64_t largest_squares = largest_sum * largest_sum / DK_MIN(terms, DK_GEMM_TERMS);
    const dk_plane_kernels *kernels = DK_SIMD_PICK(dk_plane_kernels);
    for (int channel = 0; channel < conv->out_c; channel++, weights += terms)
        if (kernels->sum_squares(weights, terms) > largest_squares)
            return false;
    return true;
}

static uint32_t *panel_at(const packed_layer *layer, size_t group, size_t panel) {
    return layer->weights +
           (group * layer->panels + panel) * dk_right_planes(layer->form) * layer->plane;
}

static dk_status pack(const dk_conv *conv, dk_numbers numbers, const void *weights, void **layer,
                      size_t *bytes) {
    packed_layer *made = *layer = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    const bool limbs = numbers == DK_NUMBERS_MODULAR && limbs_are_safe(conv, weights);
    *made = (packed_layer){.conv = *conv,
                           .form = limbs ? DK_FORM_LIMBS : DK_FORM_RESIDUES,
                           .gemm = DK_SIMD_PICK(dk_gemm_kernels),
                           .kernels = DK_SIMD_PICK(dk_plane_kernels),
                           .taps = (size_t)conv->window.kernel_h * (size_t)conv->window.kernel_w,
                           .depth = (size_t)(conv->in_c / conv->groups),
                           .columns = (size_t)(conv->out_c / conv->groups)};
    const size_t width = made->gemm->panel_width, groups = (size_t)conv->groups;
    made->pairs = dk_divide_up(made->depth, 2);
    made->panels = dk_divide_up(made->columns, width);
    made->plane = made->taps * made->pairs * width;
    *bytes = groups * made->panels * dk_right_planes(made->form) * made->plane * sizeof(uint32_t);
    made->weights = dk_alloc(*bytes, 1);
    if (!made->weights)
        return dk_fail_memory();
    const size_t channel_bytes = dk_conv_weight_bytes(conv, numbers) / (size_t)conv->out_c;
    for (size_t group = 0; group < groups; group++)
        for (size_t column = 0; column < made->columns; column += width)
            made->kernels->pack_weights(made->form, conv, numbers,
                                        (const char *)weights +
                                            (group * made->columns + column) * channel_bytes,
                                        DK_MIN(width, made->columns - column),
                                        panel_at(made, group, column / width), made->plane);
    return DK_OK;
}

static void release(void *layer) {
    free(((packed_layer *)layer)->weights);
    free(layer);
}

static void split_part(const void *context, size_t task, int thread) {
    (void)thread;
    const pass_job *job = context;
    const dk_range part =
        dk_part(job->items * dk_conv_inputs(&job->layer->conv), task, job->threads);
    job->layer->kernels->split(job->layer->form, job->input + part.first, 1, part.count,
                               job->planes + part.first, job->plane);
}

/* A slice of the terms is several whole taps, or part of one. */
static void multiply_block(const void *context, size_t task, int thread) {
    (void)thread;
    const pass_job *job = context;
    const packed_layer *layer = job->layer;
    const size_t width = layer->gemm->panel_width, groups = (size_t)layer->conv.groups;
    const dk_range panels = dk_part(layer->panels, task % job->panel_blocks, job->panel_blocks);
    const size_t group = task / job->panel_blocks % groups;
    const size_t row = task / job->panel_blocks / groups * DK_GEMM_ROWS;
    const size_t slice_taps = DK_MAX(1, DK_MIN(SLICE_TAPS, SLICE_PAIRS / layer->pairs));
    uint32_t offsets[SLICE_TAPS][DK_GEMM_OFFSET_STEP];
    dk_gemm gemm = {.form = layer->form,
                    .rows = DK_MIN(DK_GEMM_ROWS, job->rows - row),
                    .offsets = offsets[0],
                    .left_plane = job->plane,
                    .right_plane = layer->plane,
                    .output_step = (size_t)layer->conv.out_c};
    uint32_t *output = job->output + row * gemm.output_step + group * layer->columns;
    dk_windows windows;
    layer->kernels->find_windows(&layer->conv, job->items, row, gemm.rows, &windows);
    for (size_t tap = 0; tap < layer->taps; tap += slice_taps) {
        gemm.runs = DK_MIN(slice_taps, layer->taps - tap);
        for (size_t run = 0; run < gemm.runs; run++)
            layer->kernels->find_tap(&windows, tap + run, offsets[run]);
        for (size_t pair = 0; pair < layer->pairs; pair += SLICE_PAIRS, gemm.add = true) {
            gemm.pairs = DK_MIN(SLICE_PAIRS, layer->pairs - pair);
            gemm.left = job->planes + group * layer->depth + 2 * pair;
            for (size_t panel = panels.first; panel < panels.first + panels.count; panel++) {
                gemm.columns = DK_MIN(width, layer->columns - panel * width);
                gemm.right = panel_at(layer, group, panel) + (tap * layer->pairs + pair) * width;
                gemm.output = output + panel * width;
                layer->gemm->multiply(&gemm);
            }
        }
    }
}

static dk_status run_pass(const packed_layer *layer, dk_workspace *workspace, const uint32_t *input,
                          size_t items, uint32_t *output) {
    const dk_conv *conv = &layer->conv;
    const size_t inputs = items * dk_conv_inputs(conv), planes = dk_left_planes(layer->form);
    pass_job job = {.layer = layer,
                    .input = input,
                    .output = output,
                    .plane = dk_round_up(inputs + (size_t)conv->in_c + 1, DK_PLANE_SLACK),
                    .items = items,
                    .threads = (size_t)dk_workspace_threads(workspace),
                    .rows = items * dk_conv_pixels(conv)};
    job.planes =
        dk_workspace_scratch(workspace, DK_SCRATCH_METHOD, planes * job.plane * sizeof(int16_t));
    if (!job.planes)
        return dk_fail_memory();
    for (size_t i = 0; i < planes; i++)
        memset(job.planes + i * job.plane + inputs, 0, (job.plane - inputs) * sizeof(int16_t));
    dk_workspace_run(workspace, job.threads, split_part, &job);

    /* Columns are cut only if a thread would otherwise idle. */
    const size_t strips = dk_divide_up(job.rows, DK_GEMM_ROWS) * (size_t)conv->groups;
    job.panel_blocks = DK_MIN(layer->panels, dk_divide_up(2 * job.threads - 1, strips));
    dk_workspace_run(workspace, strips * job.panel_blocks, multiply_block, &job);
    return DK_OK;
}

static dk_status run(void *opaque, dk_workspace *workspace, const void *input, size_t items,
                     void *output) {
    const packed_layer *layer = opaque;
    const size_t inputs = dk_conv_inputs(&layer->conv), outputs = dk_conv_outputs(&layer->conv);
    const size_t step =
        dk_pass_items(workspace, inputs, dk_divide_up(DK_GEMM_ROWS, dk_conv_pixels(&layer->conv)));
    for (size_t item = 0; item < items; item += step)
        DK_TRY(run_pass(layer, workspace, (const uint32_t *)input + item * inputs,
                        DK_MIN(step, items - item), (uint32_t *)output + item * outputs));
    return DK_OK;
}

const dk_method dk_method_int16 = {"int16", pack, release, run};
