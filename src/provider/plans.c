#include "provider/plans.h"

#include <string.h>

#include "base/memory.h"
#include "base/thread_pool.h"
#include "infer/inherit.h"
#include "provider/claim.h"

/* With fewer rows in each, slices along an axis that may not be the batch are too small to send. */
#define LEAST_ROWS_IN_A_SAMPLE 32
#define MOST_PLANS 8

/* ---- Sharing layers ---- */

static bool has_layer(const dk_partition_plan *plan, const dk_layer *layer) {
    for (const dk_layer *own = plan->layers; own < plan->layers + plan->graph->node_count; own++)
        if (own->direct == layer->direct && own->product == layer->product &&
            own->offloaded.tiles == layer->offloaded.tiles)
            return true;
    return false;
}

static bool may_share(const dk_partition *one, const dk_partition *other) {
    return one == other || (one->in_branch && other->in_branch);
}

bool dk_plan_repeats_layer(const dk_resources *resources, const dk_partition_plan *plan,
                           const dk_layer *layer) {
    for (const dk_partition_plan *other = resources->plans; other && other != plan;
         other = other->next)
        if (may_share(plan->partition, other->partition) && has_layer(other, layer))
            return true;
    return false;
}

static bool lacks_layers(const dk_partition_plan *plan) {
    for (int i = 0; i < plan->graph->node_count; i++)
        if (plan->graph->nodes[i].op == DK_OP_LINEAR && !plan->schedule.steps[i].part &&
            dk_layer_is_empty(&plan->layers[i]))
            return true;
    return false;
}

static dk_status borrow_layers(const dk_resources *resources, dk_partition_plan *plan) {
    for (const dk_partition_plan *other = resources->plans; other && lacks_layers(plan);
         other = other->next) {
        if (!may_share(plan->partition, other->partition))
            continue;
        const size_t count = (size_t)other->graph->node_count;
        DK_AUTO_FREE dk_layer *copies = dk_alloc(count + 1, sizeof *copies);
        if (!copies)
            return dk_fail_memory();
        memcpy(copies, other->layers, count * sizeof *copies);
        dk_inherit_layers(&plan->schedule, &resources->workers.policy, plan->layers,
                          &other->schedule, copies);
    }
    return DK_OK;
}

static void mark_handles(dk_resources *resources, const dk_layer *layer, bool taken) {
    for (size_t i = 0; i < layer->offloaded.tile_count; i++)
        resources->taken_handles[layer->offloaded.tiles[i].offer.handle] = taken;
}

/* ---- Dropping plans ---- */

static void free_plan(dk_partition_plan *plan, dk_resources *resources) {
    dk_partition_plan **link = &resources->plans;
    while (*link && *link != plan)
        link = &(*link)->next;
    if (*link)
        *link = plan->next;
    for (size_t i = 0; plan->contexts && i < plan->schedule.contexts; i++)
        dk_context_release(&plan->contexts[i]);
    for (int i = 0; plan->layers && i < plan->graph->node_count; i++) {
        dk_layer layer = plan->layers[i];
        plan->layers[i] = (dk_layer){0};
        if (!dk_layer_is_empty(&layer) &&
            (has_layer(plan, &layer) || dk_plan_repeats_layer(resources, plan, &layer)))
            continue;
        mark_handles(resources, &layer, false);
        dk_layer_release(&layer);
    }
    free(plan->contexts);
    free(plan->layers);
    dk_schedule_release(&plan->schedule);
    dk_graph_free(plan->graph);
    free(plan);
}

/* Leaves the partition the `most` plans that it used last. */
static void drop_old_plans(const dk_partition *partition, dk_resources *resources, size_t most) {
    for (;;) {
        dk_partition_plan *oldest = NULL;
        size_t count = 0;
        for (dk_partition_plan *plan = resources->plans; plan; plan = plan->next) {
            count += plan->partition == partition;
            if (plan->partition == partition && (!oldest || plan->last_use < oldest->last_use))
                oldest = plan;
        }
        if (!oldest || count <= most)
            return;
        free_plan(oldest, resources);
    }
}

void dk_plans_drop(dk_partition *partition, dk_resources *resources) {
    drop_old_plans(partition, resources, 0);
    partition->plan = NULL;
}

/* ---- Making them ---- */

static bool lengths_vary(const dk_partition *partition) {
    bool vary = partition->in_branch;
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
    (*graph)->is_part = true;
    (*graph)->lengths_vary = lengths_vary(partition);
    return DK_OK;
}

static bool has_node(const dk_graph *graph, const char *name) {
    for (int i = 0; i < graph->node_count; i++)
        if (strcmp(graph->nodes[i].name, name) == 0)
            return true;
    return false;
}

/* The names of the layers that stay on the trusted side. `kept` has room for each node. */
static void name_kept_layers(const dk_partition *partition, const dk_resources *resources,
                             const dk_graph *graph, dk_text_list *kept) {
    const dk_text_list *last = &partition->last_layers;
    const bool keeps_last = dk_keeps_last_layers(resources->options, &resources->workers.policy);
    bool keeps_all = !partition->offloads;
    /* If it was merged into another node, we cannot tell which. */
    for (size_t i = 0; keeps_last && i < last->count; i++)
        keeps_all |= !has_node(graph, last->items[i]);
    for (const dk_node *node = graph->nodes; node < graph->nodes + graph->node_count; node++) {
        bool keeps = keeps_all;
        for (size_t i = 0; keeps_last && i < last->count; i++)
            keeps |= strcmp(node->name, last->items[i]) == 0;
        if (keeps && node->op == DK_OP_LINEAR)
            kept->items[kept->count++] = (char *)node->name;
    }
}

static dk_status schedule(const dk_partition *partition, const dk_resources *resources,
                          dk_partition_plan *plan) {
    DK_AUTO_FREE char **kept = dk_alloc((size_t)plan->graph->node_count + 1, sizeof *kept);
    if (!kept)
        return dk_fail_memory();
    dk_options options = *resources->options;
    dk_worker_list workers = resources->workers;
    options.keep = (dk_text_list){.items = kept};
    name_kept_layers(partition, resources, plan->graph, &options.keep);
    DK_TRY(dk_schedule_make(plan->graph, &options, &workers, options.record, &plan->schedule));
    for (int i = 0; partition->feeds_a_layer && i < plan->graph->node_count; i++)
        plan->schedule.steps[i].last = false;
    const dk_head_gains *gains = &partition->gains;
    for (int i = 0; gains->layer && i < plan->graph->node_count; i++) {
        const dk_node *node = &plan->graph->nodes[i];
        if (node->op == DK_OP_LINEAR && strcmp(node->name, gains->layer) == 0 &&
            (size_t)node->linear.conv.in_c == gains->norm.length)
            plan->schedule.steps[i].source = &gains->norm;
    }
    return DK_OK;
}

static dk_status check_room(const dk_resources *resources, const dk_step *step) {
    const dk_conv conv = dk_step_conv(step);
    const dk_share_layout one = dk_policy_layout(&resources->workers.policy, &conv, 1);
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
    if (dk_step_sends(step))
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

static dk_status fill_plan(dk_partition *partition, dk_resources *resources,
                           const dk_named_tensor *inputs, dk_partition_plan *plan) {
    DK_TRY(build_graph(partition, inputs, &plan->graph));
    DK_TRY(schedule(partition, resources, plan));
    plan->layers = calloc((size_t)plan->graph->node_count + 1, sizeof *plan->layers);
    if (!plan->layers)
        return dk_fail_memory();
    DK_TRY(borrow_layers(resources, plan));
    plan->next = resources->plans;
    resources->plans = partition->plan = plan;
    /* Each image size has layers of its own, which would pile up on the workers. */
    drop_old_plans(partition, resources,
                   partition->convolves && lacks_layers(plan) ? 1 : MOST_PLANS);
    return equip(resources, plan);
}

dk_status dk_plan_make(dk_partition *partition, dk_resources *resources,
                       const dk_named_tensor *inputs) {
    dk_partition_plan *plan = calloc(1, sizeof *plan);
    if (!plan)
        return dk_fail_memory();
    *plan = (dk_partition_plan){.partition = partition, .last_use = ++resources->plan_uses};
    const dk_status status = fill_plan(partition, resources, inputs, plan);
    if (status == DK_OK)
        return DK_OK;
    partition->plan = partition->plan == plan ? NULL : partition->plan;
    free_plan(plan, resources);
    return status;
}

static bool fits(const dk_partition_plan *plan, const dk_partition *partition,
                 const dk_named_tensor *inputs) {
    bool same = plan && plan->partition == partition;
    for (size_t i = 0; same && i < partition->model->inputs.count; i++)
        same = dk_shape_equal(&plan->graph->inputs[i].shape, &inputs[i].shape);
    return same;
}

bool dk_plan_recall(dk_partition *partition, dk_resources *resources,
                    const dk_named_tensor *inputs) {
    if (fits(partition->plan, partition, inputs))
        return true;
    for (dk_partition_plan *plan = resources->plans; plan; plan = plan->next)
        if (fits(plan, partition, inputs)) {
            plan->last_use = ++resources->plan_uses;
            partition->plan = plan;
            return true;
        }
    return false;
}

/* The importer takes no empty tensor, so it is asked about lengths 1 and 2 instead. */
dk_status dk_plan_empty_shapes(const dk_partition *partition, const dk_named_tensor *inputs,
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
