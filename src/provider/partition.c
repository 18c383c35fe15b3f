#include "provider/partition.h"

#include <string.h>

#include "base/elements.h"
#include "base/half.h"
#include "base/memory.h"
#include "base/thread_pool.h"

typedef struct run {
    dk_resources *resources;
    const dk_partition_plan *plan;
    const dk_named_tensor *inputs;
    void *const *outputs;
    _Atomic(const char *) sample_error;
} run;

static size_t floats_in_a_sample(const dk_graph *graph, const dk_graph_port *port) {
    return dk_shape_elements(&port->shape) / graph->samples;
}

static void read_input(const dk_named_tensor *input, size_t first, size_t count, float *to) {
    if (input->type == DK_TYPE_FLOAT32)
        memcpy(to, (const float *)input->data + first, count * sizeof *to);
    else
        dk_encoded_to_floats(dk_encoding_of(input->type), (const uint16_t *)input->data + first,
                             count, to);
}

static void write_output(const float *from, size_t first, size_t count, dk_type type,
                         void *output) {
    if (type == DK_TYPE_FLOAT32)
        memcpy((float *)output + first, from, count * sizeof *from);
    else
        for (size_t i = 0; i < count; i++)
            ((uint16_t *)output)[first + i] = dk_float_to_half(from[i]);
}

static dk_status run_samples(run *r, dk_context *context, size_t first, size_t count) {
    const dk_graph *graph = r->plan->graph;
    for (size_t i = 0; i < graph->input_count; i++) {
        const size_t each = floats_in_a_sample(graph, &graph->inputs[i]);
        float *to = dk_context_value(context, graph->inputs[i].value);
        if (r->outputs)
            read_input(&r->inputs[i], first * each, count * each, to);
        else
            memset(to, 0, count * each * sizeof *to);
    }
    DK_TRY(dk_context_run(context, count, &r->resources->never, &r->resources->never));
    for (size_t i = 0; r->outputs && i < graph->output_count; i++) {
        const dk_graph_port *port = &graph->outputs[i];
        const size_t each = floats_in_a_sample(graph, port);
        write_output(dk_context_value(context, port->value), first * each, count * each,
                     r->plan->partition->output_types[i], r->outputs[i]);
    }
    for (size_t i = 0; r->outputs && i < count; i++)
        if (context->sample_errors[i])
            r->sample_error = context->sample_errors[i];
    return DK_OK;
}

static dk_status run_batch(void *user, size_t thread, size_t index) {
    run *r = user;
    const dk_schedule *schedule = &r->plan->schedule;
    dk_thread_resources *lent = &r->resources->threads[thread];
    dk_context *context = &r->plan->contexts[thread];
    context->arena = dk_scratch_get(&lent->arena, dk_arena_floats(schedule) * sizeof(float));
    if (!context->arena)
        return dk_fail_memory();
    context->offloader = lent->offloader;
    context->linear = lent->linear;
    const size_t first = index * schedule->batch;
    dk_semaphore_take(&r->resources->cores);
    const dk_status status =
        run_samples(r, context, first, DK_MIN(schedule->batch, schedule->graph->samples - first));
    sem_post(&r->resources->cores);
    lent->offloader = context->offloader;
    lent->linear = context->linear;
    context->offloader = (dk_offloader){0};
    context->linear = (dk_linear_scratch){0};
    context->arena = NULL;
    return status;
}

dk_status dk_partition_run(dk_partition *partition, dk_resources *resources,
                           const dk_named_tensor *inputs, void *const *outputs,
                           dk_failure *deferred) {
    const dk_schedule *schedule = &partition->plan->schedule;
    const size_t samples = schedule->graph->samples;
    const size_t batches = dk_divide_up(samples, schedule->batch);
    run r = {resources, partition->plan, inputs, outputs, NULL};
    /* A layer may have served another plan since, whose graph may be gone. */
    for (int i = 0; i < schedule->graph->node_count; i++)
        dk_linear_attach(&partition->plan->layers[i].offloaded, &schedule->graph->nodes[i]);
    partition->multiplies += schedule->multiplies * (double)samples;
    partition->offloaded_multiplies += schedule->offloaded_multiplies * (double)samples;
    const dk_status status =
        dk_run_in_parallel(DK_MIN(schedule->contexts, batches), batches, run_batch, &r);
    for (size_t i = 0; i < schedule->contexts; i++)
        partition->most_nats = DK_MAX(partition->most_nats, partition->plan->contexts[i].most_nats);
    DK_TRY(status);
    if (r.sample_error && deferred->status == DK_OK)
        dk_failure_keep(deferred, dk_fail(DK_ERR_INPUT, "%s", (const char *)r.sample_error));
    return DK_OK;
}
