/* The passes of a batch norm that the convolutions next to it make, while the data is in cache:
 *
 *   the one before   takes the statistics of each row as it is finished, and in the backward pass
 *                    makes its own output gradient a slice of samples at a time;
 *   the one after    normalises its own input a slice at a time, in both passes, so that it is
 *                    never stored, and gates and sums each row of its input gradient.
 *
 * Sums run in the same bands of rows whoever takes them, so no memory limit changes a bit. */
#include <string.h>

#include "base/memory.h"
#include "ops/window.h"
#include "train/stages/stages.h"

static bool is_convolution(const dk_stage *stage) {
    return stage->kind == DK_STAGE_LINEAR && stage->node->linear.items == 1 &&
           dk_conv_pixels(&stage->node->linear.conv) > 1 && stage->residual == DK_NO_VALUE &&
           !stage->adapter_floats;
}

static bool has_one_reader(const dk_program *program, int slot) {
    size_t readers = slot == program->output;
    for (const dk_stage *stage = program->stages; stage < program->stages + program->stage_count;
         stage++)
        for (int i = 0; i < dk_stage_input_count(stage); i++)
            readers += dk_stage_input(program, stage, i) == slot;
    return readers == 1;
}

static size_t slice_of(const dk_network *network, const dk_stage *stage) {
    const size_t layer = network->states[stage - network->program.stages].layer;
    return DK_MIN(dk_engine_slice(network->engine, layer), stage->chunk);
}

static void fuse_before(dk_network *network, size_t index, bool limited) {
    dk_program *program = &network->program;
    const dk_stage *norm = &program->stages[index], *before = norm - 1;
    dk_norm_fusion *fusion = &network->states[index].fusion;
    if (!is_convolution(before) || before->output != norm->input || before->pool ||
        before->channels != norm->channels)
        return;
    fusion->measured_early = true;
    fusion->undone_late = !limited && !before->clipped && norm->residual == DK_NO_VALUE &&
                          !dk_stage_trains(program, before, DK_ROLE_BIAS) &&
                          program->slots[norm->input].has_gradient &&
                          program->slots[norm->output].page_samples >= before->chunk &&
                          has_one_reader(program, norm->input);
    network->tensors[norm->input].transient[DK_GRADIENTS] = fusion->undone_late;
}

static void fuse_after(dk_network *network, size_t index, bool limited) {
    dk_program *program = &network->program;
    const dk_stage *norm = &program->stages[index], *after = norm + 1;
    dk_slot *input = &program->slots[norm->input], *output = &program->slots[norm->output];
    dk_norm_fusion *fusion = &network->states[index].fusion;
    if (!is_convolution(after) || after->input != norm->output ||
        (size_t)after->node->linear.conv.in_c != norm->channels)
        return;
    if (dk_engine_offloads(network->engine, network->states[index + 1].layer))
        fusion->gated_rows = (size_t)after->node->linear.conv.window.in_w;
    if (limited || input->page_samples < after->chunk)
        return;
    fusion->gated_early = true;
    fusion->applied_late = norm->residual == DK_NO_VALUE && has_one_reader(program, norm->output) &&
                           slice_of(network, after) * output->elements <= DK_CACHED_SLICE_FLOATS;
    if (!fusion->applied_late)
        return;
    network->tensors[norm->output].transient[DK_VALUES] = true;
    input->saved |= output->saved;
    output->saved = false;
}

void dk_fuse_norms(dk_network *network, bool limited) {
    for (size_t i = 0; i < network->program.stage_count; i++) {
        if (network->program.stages[i].kind != DK_STAGE_NORM)
            continue;
        if (i > 0)
            fuse_before(network, i, limited);
        if (i + 1 < network->program.stage_count)
            fuse_after(network, i, limited);
    }
}

/* ---- In a linear stage ---- */

/* The same samples in the stage at `offset` from the chunk's, with its fusion. Past either end that
 * is the linear stage itself, which has none. */
static const dk_norm_fusion *look_beside(const dk_chunk *chunk, ptrdiff_t offset, dk_chunk *norm) {
    const dk_program *program = &chunk->network->program;
    const size_t index = (size_t)(chunk->stage - program->stages + offset);
    *norm =
        (dk_chunk){.network = chunk->network,
                   .batch = chunk->batch,
                   .stage = index < program->stage_count ? &program->stages[index] : chunk->stage,
                   .first = chunk->first,
                   .count = chunk->count};
    return &dk_chunk_state(norm)->fusion;
}

dk_status dk_neighbours_forward(const dk_chunk *chunk, dk_neighbours *near) {
    *near = (dk_neighbours){0};
    near->makes_input = look_beside(chunk, -1, &near->previous)->applied_late;
    near->measures = look_beside(chunk, 1, &near->next)->measured_early && chunk->batch->learning &&
                     dk_stage_trains(&chunk->network->program, near->next.stage, DK_ROLE_MEAN);
    near->slice =
        near->makes_input || near->measures ? slice_of(chunk->network, chunk->stage) : chunk->count;
    return near->makes_input ? dk_chunk_pin(chunk, near->previous.stage->input, DK_VALUES, DK_READ,
                                            &near->previous.input)
                             : DK_OK;
}

dk_status dk_neighbours_backward(const dk_chunk *chunk, dk_neighbours *near) {
    *near = (dk_neighbours){0};
    dk_chunk *previous = &near->previous, *next = &near->next;
    near->makes_input = look_beside(chunk, -1, previous)->applied_late &&
                        dk_stage_trains(&chunk->network->program, chunk->stage, DK_ROLE_WEIGHTS);
    near->gates = dk_norm_is_gated_early(previous);
    near->makes_upstream = look_beside(chunk, 1, next)->undone_late;
    near->slice = slice_of(chunk->network, chunk->stage);
    if (near->makes_input || near->gates)
        DK_TRY(dk_chunk_pin(chunk, previous->stage->input, DK_VALUES, DK_READ, &previous->input));
    if (near->gates && dk_stage_gates_by_output(previous->stage))
        DK_TRY(dk_chunk_pin(chunk, previous->stage->output, DK_VALUES, DK_READ, &previous->output));
    if (!near->makes_upstream)
        return DK_OK;
    DK_TRY(dk_chunk_pin(chunk, next->stage->input, DK_VALUES, DK_READ, &next->input));
    return dk_chunk_pin(chunk, next->stage->output, DK_GRADIENTS, DK_READ, &next->upstream);
}

static void measure_rows(void *user, size_t sample, size_t first, size_t rows, float *values) {
    const dk_chunk *norm = user;
    double *sums = dk_chunk_sample_sums(norm, sample);
    if (first == 0)
        memset(sums, 0, 2 * norm->stage->channels * sizeof *sums);
    dk_channel_moments((dk_rows){rows, norm->stage->channels, false}, values, sums);
}

static void gate_rows(void *user, size_t sample, size_t first, size_t rows, float *gradient) {
    dk_gate_rows(user, sample, first, rows, gradient);
}

dk_status dk_slice_begin(const dk_chunk *chunk, const dk_neighbours *near, size_t offset,
                         dk_slice *slice) {
    const size_t count = DK_MIN(near->slice, chunk->count - offset);
    *slice = (dk_slice){.own = dk_chunk_part(chunk, offset, count),
                        .previous = dk_chunk_part(&near->previous, offset, count),
                        .next = dk_chunk_part(&near->next, offset, count)};
    /* Every slice of what is made on demand goes in the same place. */
    if (near->makes_input) {
        dk_chunk norm = slice->previous;
        norm.output = slice->own.input = chunk->input;
        DK_TRY(dk_norm_apply(&norm));
    }
    if (near->makes_upstream) {
        slice->next.gradient = slice->own.upstream = chunk->upstream;
        DK_TRY(dk_norm_undo(&slice->next));
    }
    if (near->measures)
        slice->watch = (dk_watch){measure_rows, &slice->next, 0};
    if (near->gates)
        slice->watch = (dk_watch){gate_rows, &slice->previous, 0};
    return DK_OK;
}

void dk_slice_end(const dk_slice *slice) {
    const dk_chunk *norm = slice->watch.user;
    if (!norm)
        return;
    double *sums = dk_chunk_state(norm)->statistics.sums;
    if (norm->first == 0)
        memset(sums, 0, 2 * norm->stage->channels * sizeof *sums);
    dk_chunk_add_sums_to(norm, sums);
}

void dk_neighbours_finish(const dk_chunk *chunk, const dk_neighbours *near, bool backward) {
    const dk_program *program = &chunk->network->program;
    const dk_stage *previous = near->previous.stage;
    if (near->makes_upstream)
        for (dk_plane plane = 0; plane < DK_PLANE_COUNT; plane++)
            dk_chunk_finish(chunk, near->next.stage->output, plane);
    if (!near->makes_input)
        return;
    const dk_slot *source = &program->slots[previous->input];
    if (backward)
        dk_chunk_finish(chunk, previous->output, DK_VALUES);
    else if (program->stages + source->last_reader == previous &&
             !(chunk->batch->learning && source->saved))
        dk_chunk_finish(chunk, previous->input, DK_VALUES);
}
