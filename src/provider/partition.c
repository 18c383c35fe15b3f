#include "provider/partition.h"

#include <string.h>

#include "base/memory.h"
#include "base/thread_pool.h"
#include "infer/inherit.h"

/* With fewer rows in each, slices along an axis that may not be the batch are too small to send. */
#define LEAST_ROWS_IN_A_SAMPLE 32

/* ---- Planning ---- */

static void mark_handles(dk_resources *resources, const dk_layer *layer, bool taken) {
    for (size_t i = 0; i < layer->offloaded.tile_count; i++)
        resources->taken_handles[layer->offloaded.tiles[i].offer.handle] = taken;
}

static void free_plan(dk_partition_plan *plan, dk_resources *resources) {
    if (!plan)
        return;
    for (size_t i = 0; plan->contexts && i < plan->schedule.contexts; i++)
        dk_context_release(&plan->contexts[i]);
    for (int i = 0; plan->layers && i < plan->graph->node_count; i++) {
        mark_handles(resources, &plan->layers[i], false);
        dk_layer_release(&plan->layers[i]);
    }
    free(plan->contexts);
    free(plan->layers);
    dk_schedule_release(&plan->schedule);
    dk_graph_free(plan->graph);
    free(plan);
}

static bool lengths_vary(const dk_partition *partition) {
    bool vary = false;
    for (size_t i = 0; i < partition->model->inputs.count; i++) {
        const dk_shape *shape = &partition->declared[i].shape;
        vary |= shape->rank < 0;
        for (int axis = partition->batched; axis < shape->rank; axis++)
            vary |= shape->dims[axis] < 0;
    }
    return vary;
}

static dk_status build_graph(const dk_partition *partition, const dk_named_tensor *inputs,
                             dk_graph **graph) {
    int64_t rows = 1;
    for (int axis = 1; axis < inputs->shape.rank - 1; axis++)
        rows *= inputs->shape.dims[axis];
    partition->model->unbatched =
        !partition->batched && !partition->convolves && rows < LEAST_ROWS_IN_A_SAMPLE;
    DK_TRY(dk_graph_build_for_tensors(partition->model, inputs, graph));
    (*graph)->lengths_vary = lengths_vary(partition);
    return DK_OK;
}

static bool has_node(const dk_graph *graph, const char *name) {
    for (int i = 0; i < graph->node_count; i++)
        if (strcmp(graph->nodes[i].name, name) == 0)
            return true;
    return false;
}

static dk_status schedule(const dk_partition *partition, const dk_resources *resources,
                          dk_partition_plan *plan) {
    const dk_text_list *last = &partition->last_layers;
    DK_AUTO_FREE char **kept = dk_alloc(last->count + 1, sizeof *kept);
    if (!kept)
        return dk_fail_memory();
    /* The planner takes the partition for a whole model, and so would keep its last layer. That is
     * wanted only at the model's end. Of two side by side, it might not choose the one that we have
     * reported, so that one is named too. */
    dk_options options = *resources->options;
    dk_worker_list workers = resources->workers;
    plan->graph->is_part = last->count == 0;
    options.keep = (dk_text_list){.items = kept};
    for (size_t i = 0; i < last->count; i++)
        if (has_node(plan->graph, last->items[i]))
            kept[options.keep.count++] = last->items[i];
    DK_TRY(dk_schedule_make(plan->graph, &options, &workers, options.record, &plan->schedule));
    for (int i = 0; partition->feeds_a_layer && i < plan->graph->node_count; i++)
        plan->schedule.steps[i].last = false;
    return DK_OK;
}

static dk_status check_room(const dk_resources *resources, const dk_step *step) {
    const dk_conv *conv = &step->node->linear.conv;
    const dk_share_layout one = dk_policy_layout(&resources->workers.policy, conv, 1);
    const size_t bytes =
        one.items * sizeof(float) * DK_MAX(dk_conv_inputs(&one.conv), dk_conv_outputs(&one.conv));
    if (bytes <= resources->capacity.request_bytes)
        return DK_OK;
    return dk_fail(DK_ERR_INPUT,
                   "one image of %s takes %zu MiB, but a link holds %zu; use smaller images, or "
                   "name the layer in the option keep",
                   step->node->name, bytes >> 20, resources->capacity.request_bytes >> 20);
}

static dk_status init_layer(dk_resources *resources, const dk_step *step, dk_layer *layer) {
    if (step->place == DK_PLACE_WORKERS)
        DK_TRY(check_room(resources, step));
    if (!memchr(resources->taken_handles, false, DK_MAX_LAYERS))
        return dk_fail(DK_ERR_INPUT, "at most %d layers can be offloaded", DK_MAX_LAYERS);
    dk_linear_setup setup = {.options = resources->options,
                             .policy = &resources->workers.policy,
                             .offloader = &resources->threads->offloader,
                             .shared = resources->shared,
                             .taken_handles = resources->taken_handles,
                             .version = resources->plans_made};
    dk_semaphore_take(&resources->cores);
    const dk_status status = dk_layer_init(layer, step, &setup);
    sem_post(&resources->cores);
    mark_handles(resources, layer, true);
    return status;
}

static dk_status equip(dk_resources *resources, dk_partition_plan *plan) {
    resources->plans_made++;
    for (int i = 0; i < plan->graph->node_count; i++)
        if (plan->graph->nodes[i].op == DK_OP_LINEAR && dk_layer_is_empty(&plan->layers[i]))
            DK_TRY(init_layer(resources, &plan->schedule.steps[i], &plan->layers[i]));
    plan->contexts = calloc(plan->schedule.contexts, sizeof *plan->contexts);
    if (!plan->contexts)
        return dk_fail_memory();
    for (dk_context *c = plan->contexts; c < plan->contexts + plan->schedule.contexts; c++) {
        const dk_status status =
            dk_context_init(c, &plan->schedule, plan->layers, resources->options);
        /* All partitions share one for each thread. */
        free(c->arena);
        c->arena = NULL;
        DK_TRY(status);
    }
    return DK_OK;
}

static dk_status make_plan(dk_partition *partition, dk_resources *resources,
                           const dk_named_tensor *inputs, dk_partition_plan *plan) {
    DK_TRY(build_graph(partition, inputs, &plan->graph));
    DK_TRY(schedule(partition, resources, plan));
    plan->layers = calloc((size_t)plan->graph->node_count + 1, sizeof *plan->layers);
    if (!plan->layers)
        return dk_fail_memory();
    if (partition->plan)
        dk_inherit_layers(&plan->schedule, &resources->workers.policy, plan->layers,
                          &partition->plan->schedule, partition->plan->layers);
    free_plan(partition->plan, resources);
    partition->plan = NULL;
    return equip(resources, plan);
}

dk_status dk_partition_prepare(dk_partition *partition, dk_resources *resources,
                               const dk_named_tensor *inputs) {
    bool fits = partition->plan;
    for (size_t i = 0; fits && i < partition->model->inputs.count; i++)
        fits = dk_shape_equal(&partition->plan->graph->inputs[i].shape, &inputs[i].shape);
    if (fits)
        return DK_OK;
    dk_partition_plan *plan = calloc(1, sizeof *plan);
    const dk_status status =
        plan ? make_plan(partition, resources, inputs, plan) : dk_fail_memory();
    if (status == DK_OK)
        partition->plan = plan;
    else
        free_plan(plan, resources);
    return status;
}

/* The importer takes no empty tensor, so it is asked about lengths 1 and 2 instead. */
dk_status dk_partition_empty_shapes(const dk_partition *partition, const dk_named_tensor *inputs,
                                    dk_shape *outputs) {
    const dk_model *model = partition->model;
    DK_AUTO_FREE dk_named_tensor *longer = dk_alloc(model->inputs.count, sizeof *longer);
    if (!longer)
        return dk_fail_memory();
    bool empty = true;
    for (int length = 1; length <= 2; length++) {
        for (size_t i = 0; i < model->inputs.count; i++) {
            longer[i] = inputs[i];
            for (int axis = 0; axis < inputs[i].shape.rank; axis++)
                longer[i].shape.dims[axis] += inputs[i].shape.dims[axis] ? 0 : length;
        }
        dk_graph *graph = NULL;
        DK_TRY(build_graph(partition, longer, &graph));
        for (size_t i = 0; i < graph->output_count; i++) {
            dk_shape shape = graph->outputs[i].shape;
            for (int axis = 0; length == 2 && axis < shape.rank; axis++)
                shape.dims[axis] = DK_MAX(2 * outputs[i].dims[axis] - shape.dims[axis], 0);
            empty &= length == 1 || dk_shape_elements(&shape) == 0;
            outputs[i] = shape;
        }
        dk_graph_free(graph);
    }
    return empty ? DK_OK
                 : dk_fail(DK_ERR_INPUT,
                           "an empty tensor meets others that are not, near "
                           "'%.100s'; name the layer before it in the option keep",
                           model->outputs.list->name);
}

void dk_partition_release(dk_partition *partition, dk_resources *resources) {
    free_plan(partition->plan, resources);
    dk_model_close(partition->model);
    *partition = (dk_partition){0};
}

/* ---- Running ---- */

typedef struct run {
    dk_resources *resources;
    const dk_partition_plan *plan;
    const dk_named_tensor *inputs;
    float *const *outputs;
    _Atomic(const char *) sample_error;
} run;

static size_t floats_in_a_sample(const dk_graph *graph, const dk_graph_port *port) {
    return dk_shape_elements(&port->shape) / graph->samples;
}

static dk_status run_samples(run *r, dk_context *context, size_t first, size_t count) {
    const dk_graph *graph = r->plan->graph;
    for (size_t i = 0; i < graph->input_count; i++) {
        const size_t each = floats_in_a_sample(graph, &graph->inputs[i]);
        float *to = dk_context_value(context, graph->inputs[i].value);
        if (r->outputs)
            memcpy(to, (const float *)r->inputs[i].data + first * each, count * each * sizeof *to);
        else
            memset(to, 0, count * each * sizeof *to);
    }
    DK_TRY(dk_context_run(context, count, &r->resources->never, &r->resources->never));
    for (size_t i = 0; r->outputs && i < graph->output_count; i++) {
        const dk_graph_port *port = &graph->outputs[i];
        const size_t each = floats_in_a_sample(graph, port);
        memcpy(r->outputs[i] + first * each, dk_context_value(context, port->value),
               count * each * sizeof(float));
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
                           const dk_named_tensor *inputs, float *const *outputs,
                           dk_failure *deferred) {
    const dk_schedule *schedule = &partition->plan->schedule;
    const size_t samples = schedule->graph->samples;
    const size_t batches = dk_divide_up(samples, schedule->batch);
    run r = {resources, partition->plan, inputs, outputs, NULL};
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
