/* A modular weight gradient as a matrix product whose rows are output channels, whose columns are
 * the weights of one channel, and whose terms are the output pixels of all items. */
#include <string.h>

#include "ops/product/method.h"
#include "ops/product/planes.h"
#include "ops/product/residues.h"
#include "ops/window.h"

/* Panels that take turns at one slice of the output gradient while it is in cache. */
#define BLOCK_PANELS 16

_Static_assert(DK_SLICE_PIXELS <= DK_GEMM_TERMS, "a slice is one call");

typedef struct pass_job {
    const dk_conv *conv;
    const dk_gemm_kernels *gemm;
    const dk_plane_kernels *kernels;
    const uint32_t *input, *output_gradient;
    uint32_t *weight_gradient;
    bool add;
    size_t items, pixels, threads;
    size_t panels, panel_blocks;
    uint32_t *input_bytes;
    int16_t *left; /* [slice][plane][out_c][row_step] */
    size_t row_step, left_plane;
    uint32_t *right; /* [thread][plane] */
    size_t right_plane;
} pass_job;

static int16_t *left_slice(const pass_job *job, size_t pixel) {
    return job->left + pixel / DK_SLICE_PIXELS * DK_FACTORS * job->left_plane;
}

static void split_part(const void *context, size_t task, int thread) {
    (void)thread;
    const pass_job *job = context;
    const dk_range inputs = dk_part(job->items * dk_conv_inputs(job->conv), task, job->threads);
    DK_SIMD_PICK(dk_residue_kernels)
        ->pack(job->input + inputs.first, inputs.count, job->input_bytes + inputs.first);

    const size_t step = (size_t)job->conv->out_c;
    const dk_range channels = dk_part(step, task, job->threads);
    for (size_t pixel = 0; pixel < job->pixels; pixel += DK_SLICE_PIXELS)
        for (size_t c = channels.first; c < channels.first + channels.count; c++)
            job->kernels->split(DK_FORM_RESIDUES, job->output_gradient + pixel * step + c, step,
                                DK_MIN(DK_SLICE_PIXELS, job->pixels - pixel),
                                left_slice(job, pixel) + c * job->row_step, job->left_plane);
}

static void multiply_block(const void *context, size_t task, int thread) {
    const pass_job *job = context;
    const dk_conv *conv = job->conv;
    const size_t width = job->gemm->panel_width, terms = dk_conv_terms(conv);
    const size_t group = task / job->panel_blocks, rows = (size_t)(conv->out_c / conv->groups);
    const dk_range panels = dk_part(job->panels, task % job->panel_blocks, job->panel_blocks);
    const uint32_t *bytes = job->input_bytes + group * (size_t)(conv->in_c / conv->groups);
    uint32_t *right = job->right + (size_t)thread * DK_FACTORS * job->right_plane;
    uint32_t offsets[DK_GEMM_OFFSET_STEP];
    for (size_t row = 0; row < DK_COUNT(offsets); row++)
        offsets[row] = (uint32_t)(row * job->row_step);
    dk_gemm gemm = {.form = DK_FORM_RESIDUES,
                    .runs = 1,
                    .offsets = offsets,
                    .right = right,
                    .left_plane = job->left_plane,
                    .right_plane = job->right_plane,
                    .output_step = terms,
                    .add = job->add};
    for (size_t pixel = 0; pixel < job->pixels; pixel += DK_SLICE_PIXELS, gemm.add = true) {
        dk_windows windows;
        job->kernels->find_windows(conv, job->items, pixel,
                                   DK_MIN(DK_SLICE_PIXELS, job->pixels - pixel), &windows);
        gemm.pairs = dk_divide_up(windows.count, 2);
        for (size_t panel = panels.first; panel < panels.first + panels.count; panel++) {
            gemm.columns = DK_MIN(width, terms - panel * width);
            job->kernels->pack_windows(&windows, bytes, panel * width, gemm.columns, right,
                                       job->right_plane);
            for (size_t row = 0; row < rows; row += DK_GEMM_ROWS) {
                gemm.rows = DK_MIN(DK_GEMM_ROWS, rows - row);
                gemm.left = left_slice(job, pixel) + (group * rows + row) * job->row_step;
                gemm.output = job->weight_gradient + (group * rows + row) * terms + panel * width;
                job->gemm->multiply(&gemm);
            }
        }
    }
}

/* Rows and planes are padded so that they fall in different cache sets. */
static dk_status run_pass(pass_job *job, dk_workspace *workspace) {
    const dk_conv *conv = job->conv;
    job->pixels = job->items * dk_conv_pixels(conv);
    job->row_step =
        dk_round_up(DK_MIN(job->pixels, DK_SLICE_PIXELS), DK_PLANE_SLACK) | DK_PLANE_SLACK;
    job->left_plane = (size_t)conv->out_c * job->row_step + DK_PLANE_SLACK;
    job->right_plane = DK_SLICE_PIXELS / 2 * job->gemm->panel_width + DK_PLANE_SLACK;
    const size_t inputs = job->items * dk_conv_inputs(conv);
    const size_t input_words =
        dk_round_up(inputs + (size_t)conv->in_c + DK_PLANE_SLACK, DK_PLANE_SLACK);
    const size_t right_words = job->threads * DK_FACTORS * job->right_plane;
    const size_t left_halves =
        dk_divide_up(job->pixels, DK_SLICE_PIXELS) * DK_FACTORS * job->left_plane;
    job->input_bytes = dk_workspace_scratch(workspace, DK_SCRATCH_METHOD,
                                            (input_words + right_words) * sizeof(uint32_t) +
                                                left_halves * sizeof(int16_t));
    if (!job->input_bytes)
        return dk_fail_memory();
    job->right = job->input_bytes + input_words;
    job->left = (int16_t *)(job->right + right_words);
    memset(job->input_bytes + inputs, 0, (input_words - inputs) * sizeof(uint32_t));
    dk_workspace_run(workspace, job->threads, split_part, job);
    dk_workspace_run(workspace, (size_t)conv->groups * job->panel_blocks, multiply_block, job);
    return DK_OK;
}

dk_status dk_int16_gradient(dk_workspace *workspace, const dk_conv *conv, const uint32_t *input,
                            const uint32_t *output_gradient, size_t items,
                            uint32_t *weight_gradient) {
    pass_job job = {.conv = conv,
                    .gemm = DK_SIMD_PICK(dk_gemm_kernels),
                    .kernels = DK_SIMD_PICK(dk_plane_kernels),
                    .weight_gradient = weight_gradient,
                    .threads = (size_t)dk_workspace_threads(workspace)};
    job.panels = dk_divide_up(dk_conv_terms(conv), job.gemm->panel_width);
    job.panel_blocks =
        DK_MIN(job.panels, dk_round_up(dk_divide_up(job.panels, BLOCK_PANELS), job.threads));
    const size_t inputs = dk_conv_inputs(conv), outputs = dk_conv_outputs(conv);
    const size_t step = dk_pass_items(workspace, DK_MAX(inputs, outputs),
                                      dk_divide_up(DK_SLICE_PIXELS, dk_conv_pixels(conv)));
    for (size_t item = 0; item < items; item += step, job.add = true) {
        job.input = input + item * inputs;
        job.output_gradient = output_gradient + item * outputs;
        job.items = DK_MIN(step, items - item);
        DK_TRY(run_pass(&job, workspace));
    }
    return DK_OK;
}
