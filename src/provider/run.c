#include "provider/run.h"

#include <malloc.h>
#include <string.h>

#include "base/memory.h"
#include "linear/cost.h"
#include "provider/claim.h"
#include "provider/plans.h"

/* ONNX Runtime tells no node which run it is in, so the thread stands for the run. In its parallel
 * mode, nodes on other threads find none here. */
static _Thread_local struct {
    const dk_provider *provider;
    dk_fused_node *reached; /* the last of the provider's nodes that it has run, or NULL */
    bool failed;
    dk_failure deferred;
} this_run;

dk_status dk_provider_check(const dk_provider *provider) {
    DK_TRY(dk_refuse_forked_copy(provider->owner));
    if (provider->failure.status != DK_OK)
        return dk_failure_raise(&provider->failure);
    return provider->unknown_name.status ? dk_failure_raise(&provider->unknown_name) : DK_OK;
}

/* ---- One node ---- */

/* Plans that the session's first run makes are set-up. No later work is. */
static dk_status prepare(dk_fused_node *node) {
    dk_provider *provider = node->provider;
    if (dk_plan_recall(&node->partition, &provider->resources, node->inputs))
        return DK_OK;
    dk_times spent = {0};
    const dk_times began = dk_times_now();
    const dk_status status = dk_plan_make(&node->partition, &provider->resources, node->inputs);
    if (provider->runs == 1 && node->partition.multiplies == 0)
        dk_times_add(&spent, began);
    provider->setup =
        (dk_times){provider->setup.wall + spent.wall, provider->setup.cpu + spent.cpu};
    provider->running =
        (dk_times){provider->running.wall - spent.wall, provider->running.cpu - spent.cpu};
    return status;
}

static dk_status read_inputs(dk_fused_node *node, const OrtKernelContext *call, bool *empty) {
    for (size_t i = 0; i < node->partition.model->inputs.count; i++) {
        const dk_port *declared = &node->partition.declared[i];
        dk_named_tensor *input = &node->inputs[i];
        const OrtValue *value = NULL;
        input->name = declared->name;
        DK_TRY_ORT(dk_ort->KernelContext_GetInput(call, node->input_places[i], &value));
        if (value)
            DK_TRY(dk_ort_tensor(value, input));
        if (!value || input->type != declared->type || !dk_shape_is_valid(&input->shape))
            return dk_fail(DK_ERR_INPUT,
                           "'%.100s' is not of its declared type, or is past the limits of %d axes "
                           "and 2^31 elements; run fewer samples at a time",
                           input->name, DK_MAX_RANK);
        *empty |= dk_shape_elements(&input->shape) == 0;
    }
    return DK_OK;
}

static dk_status make_output(dk_fused_node *node, OrtKernelContext *call, size_t index,
                             const dk_shape *shape) {
    OrtValue *value = NULL;
    DK_TRY_ORT(dk_ort->KernelContext_GetOutput(call, node->output_places[index], shape->dims,
                                               (size_t)shape->rank, &value));
    return dk_from_ort(dk_ort->GetTensorMutableData(value, &node->outputs[index]));
}

static dk_status make_empty_outputs(dk_fused_node *node, OrtKernelContext *call) {
    const size_t count = node->partition.model->outputs.count;
    DK_AUTO_FREE dk_shape *shapes = dk_alloc(count, sizeof *shapes);
    DK_TRY(shapes ? dk_plan_empty_shapes(&node->partition, node->inputs, shapes)
                  : dk_fail_memory());
    for (size_t i = 0; i < count; i++)
        DK_TRY(make_output(node, call, i, &shapes[i]));
    return DK_OK;
}

static dk_status run_node(dk_fused_node *node, OrtKernelContext *call, dk_failure *deferred) {
    dk_partition *partition = &node->partition;
    bool empty = false;
    DK_TRY(read_inputs(node, call, &empty));
    if (empty)
        return make_empty_outputs(node, call);
    DK_TRY(prepare(node));
    const dk_graph *graph = partition->plan->graph;
    for (size_t i = 0; i < graph->output_count; i++)
        DK_TRY(make_output(node, call, i, &graph->outputs[i].shape));
    DK_TRY(dk_partition_run(partition, &node->provider->resources, node->inputs, node->outputs,
                            deferred));
    node->provider->samples += node == node->provider->nodes ? graph->samples : 0;
    return DK_OK;
}

/* Moves the node to its place in this run's order. */
static void note_reached(dk_fused_node *node) {
    dk_fused_node **place = this_run.reached ? &this_run.reached->next : &node->provider->nodes;
    dk_fused_node **link = place;
    while (*link && *link != node)
        link = &(*link)->next;
    if (!*link)
        return;
    *link = node->next;
    node->next = *place;
    *place = this_run.reached = node;
}

static OrtStatus *compute(OrtNodeComputeInfo *info, void *state, OrtKernelContext *call) {
    (void)state;
    dk_fused_node *node = (dk_fused_node *)info;
    dk_provider *provider = node->provider;
    dk_status status = dk_provider_check(provider);
    if (status != DK_OK)
        return dk_to_ort(status);
    const bool on_its_thread = this_run.provider == provider;
    dk_failure at_once = {.status = DK_OK};
    pthread_mutex_lock(&provider->lock);
    provider->runs_in_parallel |= !on_its_thread;
    if (!provider->runs_in_parallel && (!node->body || node->partition.in_branch))
        note_reached(node);
    status = run_node(node, call, on_its_thread ? &this_run.deferred : &at_once);
    pthread_mutex_unlock(&provider->lock);
    this_run.failed |= on_its_thread && status != DK_OK;
    return dk_to_ort(status == DK_OK && at_once.status ? dk_failure_raise(&at_once) : status);
}

static OrtStatus *create_state(OrtNodeComputeInfo *info, OrtNodeComputeContext *context,
                               void **state) {
    (void)context;
    *state = info;
    return NULL;
}

static void release_state(OrtNodeComputeInfo *info, void *state) {
    (void)info, (void)state;
}

dk_status dk_fused_node_add(dk_provider *provider, dk_fused_node **node) {
    dk_fused_node **end = &provider->nodes;
    while (*end)
        end = &(*end)->next;
    *node = *end = calloc(1, sizeof **end);
    if (!*node)
        return dk_fail_memory();
    (*node)->base = (OrtNodeComputeInfo){DK_ORT_VERSION, create_state, compute, release_state};
    (*node)->provider = provider;
    return DK_OK;
}

/* ---- Finishing the traffic of a run that one of ONNX Runtime's nodes has failed ---- */

/* The length that a named axis had in the nodes that this run reached, or -1. */
static int64_t length_of(const dk_provider *provider, const char *axis_name) {
    for (const dk_fused_node *node = provider->nodes; node != this_run.reached->next;
         node = node->next) {
        const dk_partition *partition = &node->partition;
        for (size_t i = 0; partition->plan && i < partition->model->inputs.count; i++) {
            const dk_port *port = &partition->declared[i];
            const dk_shape *given = &partition->plan->graph->inputs[i].shape;
            for (int axis = 0; axis < DK_MIN(port->shape.rank, given->rank); axis++)
                if (*axis_name && strcmp(port->axis_names[axis], axis_name) == 0)
                    return given->dims[axis];
        }
    }
    return -1;
}

/* Shapes that follow from no axis name are taken from the last run. */
static dk_status run_stand_in(dk_provider *provider, dk_partition *partition) {
    const size_t count = partition->model->inputs.count;
    DK_AUTO_FREE dk_named_tensor *inputs = dk_alloc(count, sizeof *inputs);
    bool known = inputs;
    for (size_t i = 0; known && i < count; i++) {
        const dk_port *port = &partition->declared[i];
        inputs[i] = (dk_named_tensor){port->name, DK_TYPE_FLOAT32, port->shape, NULL};
        for (int axis = 0; axis < port->shape.rank; axis++)
            if (port->shape.dims[axis] < 0)
                inputs[i].shape.dims[axis] = length_of(provider, port->axis_names[axis]);
        known = dk_shape_is_valid(&inputs[i].shape) && dk_shape_elements(&inputs[i].shape);
    }
    if (known && !dk_plan_recall(partition, &provider->resources, inputs))
        DK_TRY(dk_plan_make(partition, &provider->resources, inputs));
    return partition->plan
               ? dk_partition_run(partition, &provider->resources, NULL, NULL, &this_run.deferred)
               : DK_OK;
}

static bool has_entered(const dk_provider *provider, size_t body) {
    bool entered = body == 0;
    for (const dk_fused_node *node = provider->nodes; !entered && node != this_run.reached->next;
         node = node->next)
        entered = node->body == body;
    return entered;
}

/* Where the traffic stopped would tell workers which node met a bad value. */
static void finish_traffic(dk_provider *provider) {
    dk_status status = DK_OK;
    for (dk_fused_node *node = this_run.reached->next; node && status == DK_OK; node = node->next)
        if (has_entered(provider, node->body))
            status = run_stand_in(provider, &node->partition);
}

/* ---- The run ---- */

static void tell_why_idle(const dk_provider *provider) {
    const dk_options *options = provider->resources.options;
    if (!dk_scheme_offloads(provider->resources.workers.policy.scheme))
        return;
    if (json_object_size(provider->kept))
        dk_notify(options, "every layer stays on the trusted side; the report says why");
    else if (provider->multiplies == 0)
        dk_notify(options,
                  "no worker is used, since we were offered no Conv, Gemm, MatMul or "
                  "MatMulNBits with constant weights; docs/provider.md says what is offloaded");
    else
        dk_notify_nothing_offloaded(options);
}

/* See "Exact outputs" in docs/security.md. */
static void tell_of_cache(const dk_provider *provider) {
    const dk_options *options = provider->resources.options;
    const dk_policy *policy = &provider->resources.workers.policy;
    if (dk_keeps_last_layers(options, policy))
        dk_notify(options,
                  "without one_owner, the layers that make the logits and the key-value cache stay "
                  "on the trusted side, and single tokens gain nothing; set it if all runs are one "
                  "party's, who keeps both from the workers' operator");
    else if (policy->scheme->shares_secrets)
        dk_notify(options, "keep the logits and the key-value cache from the workers' operator, "
                           "who could read the text with them");
}

/* ONNX Runtime's copies of our weights, and those made to prepare them, are free by now. */
static void return_free_memory(void) {
#ifdef __GLIBC__
    malloc_trim(0);
#endif
}

dk_status dk_provider_begin_run(dk_provider *provider) {
    DK_TRY(dk_provider_check(provider));
    /* Again for each run, since a change of user makes a process dumpable. */
    dk_forbid_core_dumps();
    this_run.provider = provider;
    this_run.reached = NULL;
    this_run.failed = false;
    this_run.deferred.status = DK_OK;
    pthread_mutex_lock(&provider->lock);
    if (++provider->runs == 1 && !provider->resources.pool)
        tell_why_idle(provider);
    else if (provider->runs == 1 && provider->has_cache)
        tell_of_cache(provider);
    if (provider->runs_under_way++ == 0)
        provider->running_since = dk_times_now();
    pthread_mutex_unlock(&provider->lock);
    return DK_OK;
}

dk_status dk_provider_end_run(dk_provider *provider) {
    DK_TRY(dk_provider_check(provider));
    const bool ours = this_run.provider == provider;
    this_run.provider = NULL;
    pthread_mutex_lock(&provider->lock);
    if (ours && this_run.reached && !this_run.failed && !provider->runs_in_parallel)
        finish_traffic(provider);
    if (provider->runs == 1)
        return_free_memory();
    if (--provider->runs_under_way == 0)
        dk_times_add(&provider->running, provider->running_since);
    pthread_mutex_unlock(&provider->lock);
    return ours && this_run.deferred.status ? dk_failure_raise(&this_run.deferred) : DK_OK;
}
