#include "serve/served.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "infer/session.h"
#include "linear/cost.h"
#include "model/model.h"
#include "model/ports.h"
#include "ops/window.h"

#define SAMPLES_TO_PREPARE 64
/* Free axes get these when the session opens. Two samples show whether a model mixes them. */
#define FIRST_BATCH 2
#define FIRST_LENGTH 64

/* ---- A graph for each shape ---- */

static void drop(dk_graph *graph, dk_schedule *schedule) {
    dk_schedule_release(schedule);
    dk_graph_free(graph);
}

static void free_graph_at(dk_graph **graph) {
    dk_graph_free(*graph);
}

#define AUTO_GRAPH __attribute__((cleanup(free_graph_at))) dk_graph

/* Frees the schedule from the request's own count of samples, so that requests can share a batch.
 * One that cannot be split is a single sample. */
static dk_status schedule_for(const dk_served *served, const dk_session *session, dk_graph *graph,
                              bool sparing, dk_worker_list *workers, dk_schedule *schedule) {
    const dk_options *options = session->options;
    graph->samples = 0;
    graph->lengths_vary = served->lengths_vary;
    dk_schedule_release(schedule);
    return dk_schedule_make(graph, options, workers, sparing || options->record, schedule);
}

static dk_status check_lengths(const dk_served *served, const dk_named_tensor *inputs) {
    for (size_t i = 0; i < served->signature.input_count; i++)
        for (int axis = 1; axis < inputs[i].shape.rank; axis++)
            if (served->signature.inputs[i].shape.dims[axis] < 0 &&
                inputs[i].shape.dims[axis] > served->limits.most_length)
                return dk_fail(DK_ERR_INPUT,
                               "'%.100s' is longer than the server's --max-length of %lld",
                               inputs[i].name, (long long)served->limits.most_length);
    return DK_OK;
}

/* A client is not to learn where the server keeps its model. */
static dk_status build_for_client(const dk_model *model, const dk_named_tensor *inputs,
                                  dk_graph **graph) {
    const dk_status status = dk_graph_build_for_tensors(model, inputs, graph);
    if (status == DK_OK)
        return DK_OK;
    dk_failure failure;
    dk_failure_keep(&failure, status);
    const size_t length = strlen(model->path);
    const char *reason = failure.reason;
    if (strncmp(reason, model->path, length) == 0)
        reason += length + strspn(reason + length, ": ");
    return dk_fail(status, "the model cannot take inputs of this shape: %s", reason);
}

/* Also chooses the session that is to run it. */
static dk_status schedule_within_limits(const dk_served *served, dk_graph *graph,
                                        dk_schedule *schedule, dk_session **runner) {
    dk_session *session = *runner = served->session;
    /* Planning may lower K, which one request must not do for all. */
    dk_worker_list workers = session->worker_list;
    const size_t most = served->first_bytes + served->limits.spare_bytes;
    DK_TRY(schedule_for(served, session, graph, false, &workers, schedule));
    const bool sparing = schedule->trusted_bytes > most;
    if (sparing)
        DK_TRY(schedule_for(served, session, graph, true, &workers, schedule));
    if (schedule->trusted_bytes > most || workers.policy.k != session->worker_list.policy.k ||
        workers.policy.streamed != session->worker_list.policy.streamed)
        return dk_fail(DK_ERR_INPUT, "inputs of this shape need more memory than the server's "
                                     "--max-queue or --trusted-memory allows; send smaller ones");
    if (session->pool)
        schedule->contexts = DK_MIN(schedule->contexts, session->pool_contexts);
    if (dk_session_keeps_workers(session, schedule))
        return DK_OK;
    if (!served->spare)
        return dk_fail(DK_ERR_INPUT, "for inputs of this shape the server would have to set its "
                                     "workers up again; pad or split them to a usual shape");
    *runner = served->spare;
    return schedule_for(served, *runner, graph, sparing, &(*runner)->worker_list, schedule);
}

dk_status dk_served_switch(dk_served *served, const dk_named_tensor *inputs, bool *refused) {
    dk_graph *graph = NULL;
    dk_schedule schedule = {0};
    dk_session *runner = NULL;
    *refused = true;
    DK_TRY(check_lengths(served, inputs));
    DK_TRY(build_for_client(served->session->model, inputs, &graph));
    const size_t samples = graph->samples;
    const dk_status status = schedule_within_limits(served, graph, &schedule, &runner);
    if (status != DK_OK) {
        drop(graph, &schedule);
        return status;
    }
    *refused = false;
    served->samples = samples;
    served->current = runner;
    return dk_session_adopt(runner, graph, &schedule);
}

bool dk_served_fits(const dk_served *served, const dk_named_tensor *inputs) {
    const dk_session *session = served->current;
    for (size_t i = 0; session->takes_tensors && i < served->signature.input_count; i++)
        if (!dk_shape_equal(&session->graph->inputs[i].shape, &inputs[i].shape))
            return false;
    return true;
}

dk_status dk_served_describe(const dk_served *served, const dk_named_tensor *inputs,
                             dk_named_tensor *outputs, size_t *samples) {
    const dk_session *session = served->current;
    if (!session->takes_tensors) {
        outputs->shape.dims[0] = inputs->shape.dims[0];
        *samples = (size_t)inputs->shape.dims[0];
        return DK_OK;
    }
    for (size_t i = 0; i < served->signature.output_count; i++)
        outputs[i].shape = session->graph->outputs[i].shape;
    *samples = served->samples;
    return dk_session_check_inputs(session, inputs);
}

bool dk_served_describe_empty(const dk_served *served, const dk_named_tensor *inputs,
                              dk_named_tensor *outputs) {
    const dk_signature *signature = &served->signature;
    for (size_t i = 0; i < signature->input_count; i++)
        if (!inputs[i].shape.rank || inputs[i].shape.dims[0])
            return false;
    for (size_t i = 0; i < signature->output_count; i++)
        if (!outputs[i].shape.rank || outputs[i].shape.dims[0] >= 0)
            return false;
    for (size_t i = 0; i < signature->output_count; i++)
        for (int axis = 0; axis < outputs[i].shape.rank; axis++)
            outputs[i].shape.dims[axis] = DK_MAX(outputs[i].shape.dims[axis], 0);
    return true;
}

size_t dk_served_samples_to_prepare(const dk_served *served) {
    const double multiplies = served->session->schedule.multiplies;
    return served->session->takes_tensors && multiplies > served->first_multiplies
               ? (size_t)(SAMPLES_TO_PREPARE * served->first_multiplies / multiplies)
               : SAMPLES_TO_PREPARE;
}

/* ---- Opening ---- */

static bool has_free_axis(const dk_signature *signature, int first_axis) {
    bool found = false;
    for (size_t i = 0; i < signature->input_count; i++)
        for (int axis = first_axis; axis < signature->inputs[i].shape.rank; axis++)
            found |= signature->inputs[i].shape.dims[axis] < 0;
    return found;
}

/* A `batch` of 0 is the declared one, or else FIRST_BATCH. */
static dk_status build_trial(const dk_served *served, int64_t batch, int64_t length,
                             dk_graph **graph) {
    const dk_signature *signature = &served->signature;
    DK_AUTO_FREE dk_named_tensor *inputs = dk_alloc(signature->input_count, sizeof *inputs);
    if (!inputs)
        return dk_fail_memory();
    for (size_t i = 0; i < signature->input_count; i++) {
        const dk_port *port = &signature->inputs[i];
        inputs[i] = (dk_named_tensor){port->name, port->type, port->shape, NULL};
        int64_t *dims = inputs[i].shape.dims;
        for (int axis = 0; axis < port->shape.rank; axis++)
            if (dims[axis] < 0)
                dims[axis] = axis ? length : FIRST_BATCH;
        if (batch && port->shape.rank)
            dims[0] = batch;
        if (!dk_shape_is_valid(&inputs[i].shape))
            return dk_fail(DK_ERR_INPUT, "the input '%.100s' declares no shape, or too large a one",
                           port->name);
    }
    return dk_graph_build_for_tensors(served->session->model, inputs, graph);
}

/* Marks as free every axis of a port that differs in another graph. */
static void free_changed_axes(dk_port *ports, const dk_graph_port *others, size_t count) {
    for (size_t i = 0; i < count; i++)
        for (int axis = 0; axis < ports[i].shape.rank; axis++)
            if (ports[i].shape.dims[axis] != others[i].shape.dims[axis])
                ports[i].shape.dims[axis] = -1;
}

/* Workers hold a convolution for one size of image, and would need it again for each other. */
static dk_status refuse_changing_layers(const dk_options *options, const dk_graph *graph,
                                        const dk_graph *other) {
    for (int i = 0; dk_scheme_offloads(options->policy.scheme) && i < graph->node_count; i++) {
        const dk_node *node = &graph->nodes[i];
        bool stays = node->op != DK_OP_LINEAR || dk_conv_is_dense(&node->linear.conv) ||
                     dk_is_kept_by_name(options, node->name);
        for (int j = 0; !stays && other && j < other->node_count; j++)
            stays = other->nodes[j].op == DK_OP_LINEAR &&
                    dk_linear_same_product(node, &other->nodes[j]);
        if (!stays)
            return dk_fail(DK_ERR_INPUT,
                           "a server takes one shape of sample, which --shape can give, since "
                           "workers would need the weights of '%.100s' again for each; or --keep "
                           "that node",
                           node->name);
    }
    return DK_OK;
}

/* Exporters declare shapes loosely or not at all, so the signature follows what other batches and
 * lengths really give. */
static dk_status learn_shapes(dk_served *served, const dk_graph *graph, int64_t batch,
                              int64_t length) {
    dk_signature *signature = &served->signature;
    const bool free_lengths = has_free_axis(signature, 1);
    AUTO_GRAPH *longer = NULL;
    AUTO_GRAPH *larger = NULL;
    if (free_lengths && build_trial(served, batch, length / 2, &longer) != DK_OK)
        (void)!build_trial(served, batch, 2 * length, &longer);
    if (free_lengths)
        DK_TRY(refuse_changing_layers(served->session->options, graph, longer));
    (void)!build_trial(served, graph->inputs->shape.dims[0] + 1, length, &larger);
    double input_bytes = 0, output_elements = 0;
    for (size_t i = 0; i < signature->input_count; i++)
        input_bytes += (double)(dk_shape_elements(&graph->inputs[i].shape) *
                                dk_type_describe(signature->inputs[i].type).bytes);
    for (size_t i = 0; i < signature->output_count; i++) {
        const dk_shape declared = signature->outputs[i].shape;
        dk_shape *shape = &signature->outputs[i].shape;
        *shape = graph->outputs[i].shape;
        output_elements += (double)dk_shape_elements(shape);
        for (int axis = 0; free_lengths && declared.rank == shape->rank && axis < shape->rank;
             axis++)
            if (declared.dims[axis] < 0)
                shape->dims[axis] = -1;
    }
    signature->outputs_per_input_byte = output_elements / DK_MAX(input_bytes, 1);
    if (longer)
        free_changed_axes(signature->outputs, longer->outputs, signature->output_count);
    if (larger) {
        free_changed_axes(signature->inputs, larger->inputs, signature->input_count);
        free_changed_axes(signature->outputs, larger->outputs, signature->output_count);
    }
    return DK_OK;
}

static dk_status plan_first(dk_served *served, int64_t batch, int64_t length, dk_graph **graph,
                            dk_schedule *schedule) {
    DK_TRY(build_trial(served, batch, length, graph));
    served->samples = (*graph)->samples;
    /* Where samples mix, the batch is a length like any other. */
    served->lengths_vary = has_free_axis(&served->signature, served->samples > 1 ? 1 : 0);
    dk_worker_list workers = served->session->worker_list;
    DK_TRY(schedule_for(served, served->session, *graph, false, &workers, schedule));
    served->session->worker_list = workers;
    return DK_OK;
}

/* Under --trusted-memory links have no room to spare, so they are made for the longest input. */
static dk_status prepare_first(dk_served *served) {
    dk_session *session = served->session;
    const int64_t most = served->limits.most_length;
    const int64_t start = session->options->trusted_memory ? most : DK_MIN(most, FIRST_LENGTH);
    dk_failure first = {0};
    /* Many models declare a free batch but take only one. Runs on samples get round that. */
    const bool may_be_single =
        has_free_axis(&served->signature, dk_model_takes_samples(session->model));
    for (int64_t batch = 0; batch <= may_be_single; batch++) {
        for (int64_t length = start; length; length /= 2) {
            dk_graph *graph = NULL;
            dk_schedule schedule = {0};
            dk_status status = plan_first(served, batch, length, &graph, &schedule);
            const bool planned = status == DK_OK;
            if (planned && (status = learn_shapes(served, graph, batch, length)) == DK_OK)
                return dk_session_adopt(session, graph, &schedule);
            drop(graph, &schedule);
            if (planned || status != DK_ERR_INPUT)
                return status;
            if (first.status == DK_OK)
                dk_failure_keep(&first, status);
            if (!has_free_axis(&served->signature, 1))
                break;
        }
    }
    return dk_failure_raise(&first);
}

/* It holds the weights a second time once it is used, which --trusted-memory has no room for. */
static dk_status open_spare(dk_served *served) {
    dk_options options = *served->session->options;
    if (options.trusted_memory || !dk_scheme_offloads(options.policy.scheme))
        return DK_OK;
    options.policy = dk_policy_without_workers(&options.policy);
    return dk_session_draft_tensors(served->session->model, &options, &served->spare);
}

static dk_status open_tensors(const dk_model *model, const dk_options *options,
                              const dk_shape *sample, dk_served *served) {
    DK_TRY(dk_session_draft_tensors(model, options, &served->session));
    if (dk_model_first_setting(model))
        return dk_fail(DK_ERR_INPUT,
                       "the input '%.100s' sets a shape, weights or another parameter, which a "
                       "server does not leave to its clients; make it an initializer of the model",
                       dk_model_first_setting(model));
    if (!model->inputs.count)
        return dk_fail(DK_ERR_INPUT, "the model has no input");
    DK_TRY(dk_signature_init(&served->signature, model, model->inputs.count, model->outputs.count));
    for (size_t i = 0; sample && i < model->inputs.count; i++) {
        dk_shape *shape = &served->signature.inputs[i].shape;
        const dk_shape declared = dk_batch_sample(shape);
        if (shape->rank < 0 || !dk_shape_is_valid(&declared) || model->inputs.count == 1)
            *shape = dk_batch_shape(shape->rank > 0 ? shape->dims[0] : -1, sample);
    }
    DK_TRY(prepare_first(served));
    served->first_bytes = served->session->schedule.trusted_bytes;
    served->first_multiplies = served->session->schedule.multiplies;
    served->current = served->session;
    return open_spare(served);
}

static dk_port float_port(const dk_model *model, int symbol, const dk_shape *sample) {
    return (dk_port){.name = model->symbols[symbol].name,
                     .type = DK_TYPE_FLOAT32,
                     .shape = dk_batch_shape(-1, sample)};
}

static dk_status open_samples(const dk_model *model, const dk_options *options,
                              const dk_shape *sample, dk_served *served) {
    dk_signature *signature = &served->signature;
    DK_TRY(dk_session_open(model, options, sample, &served->session));
    served->current = served->session;
    DK_TRY(dk_signature_init(signature, model, 1, 1));
    const dk_graph *graph = served->session->graph;
    *signature->inputs = float_port(model, model->input, &graph->input_sample);
    *signature->outputs = float_port(model, model->output, &graph->output_sample);
    signature->outputs_per_input_byte =
        (double)dk_shape_elements(&graph->output_sample) /
        (double)(dk_shape_elements(&graph->input_sample) * sizeof(float));
    return DK_OK;
}

dk_status dk_served_open(const dk_model *model, const dk_options *options, const dk_shape *sample,
                         dk_shape_limits limits, dk_served *served) {
    *served = (dk_served){.limits = limits};
    if (!dk_model_takes_samples(model))
        return open_tensors(model, options, sample, served);
    if (!sample && !dk_shape_is_valid(&model->sample)) {
        const dk_status status = open_tensors(model, options, NULL, served);
        return status == DK_ERR_INPUT ? dk_fail_in(status, "without --shape") : status;
    }
    /* Either way may refuse what the other runs: a later output, or samples that mix. */
    const bool plain =
        model->outputs.count == 1 && dk_type_describe(model->outputs.list->type).real;
    const dk_status status = (plain ? open_samples : open_tensors)(model, options, sample, served);
    if (status != DK_ERR_INPUT)
        return status;
    dk_failure first;
    dk_failure_keep(&first, status);
    dk_served_close(served);
    if ((plain ? open_tensors : open_samples)(model, options, sample, served) != DK_OK)
        return dk_failure_raise(&first);
    if (!plain) {
        (void)!dk_failure_raise(&first);
        dk_notify(options, "only the first output is served, as FP32: %s", dk_last_error());
    }
    return DK_OK;
}

void dk_served_cancel(dk_served *served) {
    dk_session_cancel(served->session);
    dk_session_cancel(served->spare);
}

void dk_served_close(dk_served *served) {
    dk_session_close(served->spare);
    dk_session_close(served->session);
    dk_signature_release(&served->signature);
    *served = (dk_served){.limits = served->limits};
}
