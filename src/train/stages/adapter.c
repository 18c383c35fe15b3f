/* Adapters add to what a linear stage has just written. They never leave the trusted side. */
#include <string.h>

#include "base/memory.h"
#include "train/stages/stages.h"

/* A task's rows follow from the chunk's size alone, so the number of threads changes no bit. */
#define LEAST_TASK_ROWS ((size_t)16 * DK_ADAPTER_ROWS)

typedef struct part {
    dk_adapter adapter;
    int parameter;
    size_t column; /* its first, in the stage's output */
    size_t offset; /* among the floats of all parts */
} part;

typedef struct job {
    part parts[DK_MOST_PARTS];
    size_t part_count, floats;
    size_t rows, task_rows, channels;
    const float *input;
    float *output, *input_gradient;
    float *sums; /* for each task, the gradients of all parts; NULL in the forward pass */
} job;

static job plan(const dk_chunk *chunk) {
    const dk_stage *stage = chunk->stage;
    const dk_trainable *model = chunk->network->program.model;
    job j = {.rows = chunk->count * stage->node->linear.items,
             .channels = stage->channels,
             .input = chunk->input.data};
    j.task_rows = dk_round_up(DK_MAX(dk_divide_up(j.rows, DK_ADAPTER_TASKS), LEAST_TASK_ROWS),
                              DK_ADAPTER_ROWS);
    size_t column = 0;
    for (int i = 0; i < stage->learner->part_count; i++) {
        const dk_parameter *weights = &model->parameters[stage->learner->parts[i]];
        if (weights->adapter != DK_NO_PARAMETER) {
            part *p = &j.parts[j.part_count++];
            *p = (part){dk_trainable_adapter(model, weights), weights->adapter, column, j.floats};
            dk_adapter_turn(&p->adapter, chunk->network->scratch + p->offset);
            p->adapter.turned = chunk->network->scratch + p->offset;
            j.floats += dk_adapter_floats(&p->adapter);
        }
        column += weights->count / weights->fan_in;
    }
    return j;
}

static dk_status run_task(void *user, size_t context, size_t task) {
    (void)context;
    const job *j = user;
    float *sums = j->sums ? j->sums + task * j->floats : NULL;
    if (sums)
        memset(sums, 0, j->floats * sizeof *sums);
    const size_t end = DK_MIN(j->rows, (task + 1) * j->task_rows);
    for (size_t row = task * j->task_rows; row < end; row += DK_ADAPTER_ROWS)
        for (const part *p = j->parts; p < j->parts + j->part_count; p++) {
            const size_t at = row * p->adapter.inputs;
            const dk_adapter_rows rows = {DK_MIN(DK_ADAPTER_ROWS, end - row), j->input + at,
                                          j->output + row * j->channels + p->column, j->channels};
            if (sums)
                dk_adapter_backward(&p->adapter, rows, sums + p->offset,
                                    j->input_gradient ? j->input_gradient + at : NULL);
            else
                dk_adapter_forward(&p->adapter, rows);
        }
    return DK_OK;
}

static dk_status run(const dk_chunk *chunk, job *j) {
    return dk_thread_pool_run(dk_engine_thread_pool(chunk->network->engine),
                              dk_divide_up(j->rows, j->task_rows), run_task, j);
}

dk_status dk_adapter_forward_stage(dk_chunk *chunk) {
    job j = plan(chunk);
    j.output = chunk->output.data;
    return run(chunk, &j);
}

dk_status dk_adapter_backward_stage(dk_chunk *chunk) {
    dk_network *network = chunk->network;
    DK_TRY(dk_chunk_pin(chunk, chunk->stage->input, DK_VALUES, DK_READ, &chunk->input));
    job j = plan(chunk);
    j.output = chunk->upstream.data;
    j.input_gradient = dk_wants_gradient(chunk, chunk->stage->input) ? chunk->gradient.data : NULL;
    j.sums = network->scratch + j.floats;
    DK_TRY(run(chunk, &j));
    for (const part *p = j.parts; p < j.parts + j.part_count; p++) {
        dk_page *page = &network->gradients[p->parameter];
        DK_TRY(dk_pager_pin(&network->pager, page, DK_ADD));
        for (size_t task = 0; task * j.task_rows < j.rows; task++)
            dk_accumulate(j.sums + task * j.floats + p->offset, page->data,
                          dk_adapter_floats(&p->adapter));
    }
    return DK_OK;
}
