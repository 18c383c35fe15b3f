/* Matrix products by ops/product/halves.h. The weights lie in the order in which they are used, so
 * a few rows read them once, straight through. */
#include "ops/product/halves.h"

#include <string.h>

#include "base/memory.h"
#include "base/quad.h"
#include "ops/product/method.h"
#include "ops/window.h"

enum {
    /* The rows that share one pass over the weights. A slice of them stays in the L2 cache. */
    PASS_ROWS = 96,
    /* With shorter runs on average, carrying costs more than the other methods do. */
    SHORTEST_RUN_STEPS = 2,
    /* Multiplies that are worth waking a thread for. Reading a weight counts as READ_COST. */
    THREAD_WORK = 1 << 21,
    READ_COST = 4,
};

typedef struct matrix {
    const dk_halves_kernels *kernels;
    void (*multiply)(const dk_halves_product *product);
    size_t depth, columns, slices, panels;
    uint32_t *weights; /* [slice][panel][pair of terms][panel_width] */
    dk_runs *runs;     /* [slice][panel] */
} matrix;

static size_t slice_terms(const matrix *m, size_t slice) {
    return DK_MIN(DK_SLICE_TERMS, m->depth - slice * DK_SLICE_TERMS);
}

static size_t slice_steps(const matrix *m, size_t slice) {
    return dk_divide_up(slice_terms(m, slice), DK_STEP_TERMS);
}

static uint32_t *panel_at(const matrix *m, size_t slice, size_t panel) {
    const size_t terms =
        slice * m->panels * DK_SLICE_TERMS + panel * slice_steps(m, slice) * DK_STEP_TERMS;
    return m->weights + terms / 2 * m->kernels->panel_width;
}

static void pack_panel(const matrix *m, const int16_t *weights, size_t slice, size_t panel) {
    const size_t width = m->kernels->panel_width, terms = slice_terms(m, slice);
    const size_t columns = DK_MIN(width, m->columns - panel * width);
    uint32_t *packed = panel_at(m, slice, panel);
    weights += panel * width * m->depth + slice * DK_SLICE_TERMS;
    if (columns < width || terms % DK_STEP_TERMS)
        memset(packed, 0, slice_steps(m, slice) * DK_STEP_TERMS * width * sizeof *weights);
    if (m->depth % 2 == 0) {
        /* Each pair is one word already, and only moves. */
        dk_transpose_floats((const float *)weights, (int64_t)m->depth / 2, columns, terms / 2,
                            (float *)packed, (int64_t)width);
        return;
    }
    for (size_t column = 0; column < columns; column++)
        for (size_t term = 0; term < terms; term++)
            ((int16_t *)(packed + term / 2 * width + column))[term % 2] =
                weights[column * m->depth + term];
}

static bool pack_panels(const matrix *m, const int16_t *weights) {
    size_t runs = 0, steps = 0;
    for (size_t panel = 0; panel < m->panels; panel++)
        for (size_t slice = 0; slice < m->slices; slice++) {
            pack_panel(m, weights, slice, panel);
            const size_t found =
                m->kernels->find_runs(panel_at(m, slice, panel), slice_steps(m, slice),
                                      &m->runs[slice * m->panels + panel]);
            if (!found)
                return false;
            runs += found - 1;
            steps += slice_steps(m, slice);
        }
    return runs * SHORTEST_RUN_STEPS <= steps;
}

static void release(void *layer) {
    matrix *m = layer;
    free(m->weights);
    free(m->runs);
    free(m);
}

static dk_status pack_without_vnni(const dk_conv *conv, dk_numbers numbers, const void *weights,
                                   void **layer, size_t *bytes) {
    if (numbers != DK_NUMBERS_MODULAR || !dk_conv_is_dense(conv))
        return DK_OK;
    matrix *m = *layer = calloc(1, sizeof *m);
    if (!m)
        return dk_fail_memory();
    m->kernels = DK_SIMD_PICK(dk_halves_kernels);
    m->multiply = m->kernels->multiply;
    m->depth = (size_t)conv->in_c;
    m->columns = (size_t)conv->out_c;
    m->slices = dk_divide_up(m->depth, DK_SLICE_TERMS);
    m->panels = dk_divide_up(m->columns, m->kernels->panel_width);
    *bytes = dk_round_up(m->depth, DK_STEP_TERMS) * m->panels * m->kernels->panel_width *
             sizeof(int16_t);
    m->weights = dk_alloc(*bytes, 1);
    m->runs = dk_alloc(m->slices * m->panels, sizeof *m->runs);
    *bytes += m->slices * m->panels * sizeof *m->runs;
    if (!m->weights || !m->runs)
        return dk_fail_memory();
    if (!pack_panels(m, weights)) {
        release(m);
        *layer = NULL;
    }
    return DK_OK;
}

static dk_status pack(const dk_conv *conv, dk_numbers numbers, const void *weights, void **layer,
                      size_t *bytes) {
    DK_TRY(pack_without_vnni(conv, numbers, weights, layer, bytes));
    matrix *m = *layer;
    if (m && m->kernels->has_vnni())
        m->multiply = m->kernels->multiply_with_vnni;
    return DK_OK;
}

/* A task is the rows of one pass by a block of the panels. */
typedef struct matrix_job {
    const matrix *matrix;
    const uint32_t *input;
    uint32_t *output;
    size_t rows, passes, blocks;
    int16_t *halves; /* [thread][thread_halves] */
    size_t thread_halves;
} matrix_job;

static void multiply_block(const void *context, size_t task, int thread) {
    const matrix_job *job = context;
    const matrix *m = job->matrix;
    const size_t width = m->kernels->panel_width, first_row = task / job->blocks * PASS_ROWS;
    const dk_range panels = dk_part(m->panels, task % job->blocks, job->blocks);
    int16_t *halves = job->halves + (size_t)thread * job->thread_halves;
    dk_halves_product product = {.rows = DK_MIN(PASS_ROWS, job->rows - first_row),
                                 .halves = halves,
                                 .output_step = m->columns};
    for (size_t slice = 0; slice < m->slices; slice++, product.add = true) {
        for (size_t row = 0; row < product.rows; row++)
            m->kernels->split(job->input + (first_row + row) * m->depth + slice * DK_SLICE_TERMS,
                              slice_terms(m, slice), halves + row * 2 * DK_HALF_PITCH);
        product.steps = slice_steps(m, slice);
        for (size_t panel = panels.first; panel < panels.first + panels.count; panel++) {
            product.columns = DK_MIN(width, m->columns - panel * width);
            product.weights = panel_at(m, slice, panel);
            product.runs = &m->runs[slice * m->panels + panel];
            product.output = job->output + first_row * m->columns + panel * width;
            m->multiply(&product);
        }
    }
}

static dk_status run(void *layer, dk_workspace *workspace, const void *input, size_t items,
                     void *output) {
    const matrix *m = layer;
    const size_t threads = (size_t)dk_workspace_threads(workspace);
    const size_t pass_rows = DK_MIN(items, PASS_ROWS);
    const size_t worth = m->depth * m->columns * (pass_rows + READ_COST) / THREAD_WORK;
    matrix_job job = {.matrix = m,
                      .input = input,
                      .output = output,
                      .rows = items,
                      .passes = dk_divide_up(items, PASS_ROWS),
                      .thread_halves = pass_rows * 2 * DK_HALF_PITCH};
    /* Columns are cut only if a thread would otherwise idle. */
    const size_t wanted = job.passes == 1 ? threads : dk_divide_up(2 * threads - 1, job.passes);
    job.blocks = DK_MAX(1, DK_MIN(DK_MIN(wanted, worth), m->panels));
    job.halves = dk_workspace_scratch(workspace, DK_SCRATCH_METHOD,
                                      threads * job.thread_halves * sizeof *job.halves);
    if (!job.halves)
        return dk_fail_memory();
    dk_workspace_run(workspace, job.passes * job.blocks, multiply_block, &job);
    return DK_OK;
}

const dk_method dk_method_halves = {"halves", pack, release, run};
const dk_method dk_method_halves_without_vnni = {"halves", pack_without_vnni, release, run};
