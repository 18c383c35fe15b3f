/* Runs on named tensors: matching them to the model's inputs, and converting their elements. */
#include <math.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/text.h"
#include "infer/session.h"
#include "model/ports.h"

typedef struct port_list {
    const dk_port *list;
    size_t count;
} port_list;

static port_list ports_of(const dk_model *model, bool inputs) {
    port_list ports;
    ports.list = (inputs ? dk_model_inputs : dk_model_outputs)(model, &ports.count);
    return ports;
}

static dk_status refuse_name(port_list ports, const char *problem, const char *name) {
    char names[DK_ERROR_BYTES / 2] = "";
    for (size_t i = 0; i < ports.count; i++)
        dk_text_append(names, sizeof names, "%s'%.100s'", i ? ", " : "", ports.list[i].name);
    return dk_fail(DK_ERR_INPUT, "the input '%.100s' %s; the model takes %s", name, problem,
                   ports.count ? names : "none");
}

static dk_status place_input(port_list ports, const dk_named_tensor *given,
                             dk_named_tensor *ordered) {
    if (!given->name)
        return dk_fail(DK_ERR_USAGE, "each input needs a name");
    if (!dk_type_describe(given->type).bytes || !dk_shape_is_valid(&given->shape))
        return dk_fail(DK_ERR_INPUT,
                       "the input '%.100s' has an unknown type, or a shape that is "
                       "negative or past the limit of 2^31 elements",
                       given->name);
    size_t at = 0;
    while (at < ports.count && strcmp(ports.list[at].name, given->name) != 0)
        at++;
    if (at == ports.count || ordered[at].name)
        return refuse_name(ports, at == ports.count ? "is unknown" : "is given twice", given->name);
    ordered[at] = *given;
    for (int axis = given->shape.rank; axis < DK_MAX_RANK; axis++)
        ordered[at].shape.dims[axis] = 0;
    return DK_OK;
}

dk_status dk_tensors_in_order(const dk_model *model, const dk_named_tensor *given, size_t count,
                              dk_named_tensor **ordered) {
    const port_list ports = ports_of(model, true);
    *ordered = dk_alloc(ports.count + 1, sizeof **ordered);
    if (!*ordered)
        return dk_fail_memory();
    memset(*ordered, 0, ports.count * sizeof **ordered);
    if (count && !given)
        return dk_fail(DK_ERR_USAGE, "the list of inputs is missing");
    for (size_t i = 0; i < count; i++)
        DK_TRY(place_input(ports, &given[i], *ordered));
    for (size_t i = 0; i < ports.count; i++)
        if (!(*ordered)[i].name)
            return refuse_name(ports, "is missing", ports.list[i].name);
    return DK_OK;
}

static dk_status prepare_for(dk_session *session, const dk_named_tensor *inputs) {
    const dk_graph *graph = session->graph;
    bool fits = graph->samples && !dk_model_first_setting(session->model);
    for (size_t i = 0; fits && i < graph->input_count; i++)
        fits = dk_shape_equal(&graph->inputs[i].shape, &inputs[i].shape);
    const dk_times began = dk_times_now();
    const dk_status status = fits ? DK_OK : dk_session_reshape(session, inputs);
    dk_times_add(session->samples ? &session->running : &session->setup, began);
    return status;
}

static dk_status prepare_for_examples(dk_session *session, const dk_named_tensor *examples,
                                      size_t count) {
    const port_list ports = ports_of(session->model, true);
    DK_AUTO_FREE dk_named_tensor *inputs = NULL;
    if (count) {
        DK_TRY(dk_tensors_in_order(session->model, examples, count, &inputs));
    } else if (!(inputs = dk_alloc(ports.count + 1, sizeof *inputs))) {
        return dk_fail_memory();
    }
    bool known = !dk_model_first_setting(session->model);
    for (size_t i = 0; !count && i < ports.count; i++) {
        const dk_port *port = &ports.list[i];
        inputs[i] = (dk_named_tensor){port->name, port->type, port->shape, NULL};
        if (port->shape.rank > 0 && port->shape.dims[0] < 0)
            inputs[i].shape.dims[0] = 1;
        known &= port->shape.rank > 0 && dk_shape_is_valid(&inputs[i].shape);
    }
    return known ? prepare_for(session, inputs) : DK_OK;
}

dk_status dk_session_open_tensors(const dk_model *model, const dk_options *options,
                                  const dk_named_tensor *examples, size_t count,
                                  dk_session **session) {
    DK_TRY(dk_session_draft_tensors(model, options, session));
    return dk_session_close_on_failure(prepare_for_examples(*session, examples, count), session);
}

static dk_status check_doubles(const dk_named_tensor *given) {
    const size_t count = dk_shape_elements(&given->shape);
    for (size_t i = 0; i < count; i++) {
        const double value = dk_element_at(given->type, given->data, i);
        if (isfinite(value) && isinf((float)value))
            return dk_fail(DK_ERR_INPUT,
                           "element %zu of the input '%.100s' is too large for float32, in which "
                           "models are computed",
                           i, given->name);
    }
    return DK_OK;
}

static dk_status check_wide_values(const dk_named_tensor *given, dk_type wanted) {
    const size_t count = dk_shape_elements(&given->shape);
    for (size_t i = 0; i < count; i++) {
        int64_t value = 0, cell = 0;
        if (!dk_element_as_integer(given->type, given->data, i, &value) ||
            !dk_element_set_integer(wanted, &cell, 0, value))
            return dk_fail(
                DK_ERR_INPUT,
                "element %zu of the input '%.100s' is not an integer that both %s and int64 hold",
                i, given->name, dk_type_describe(wanted).name);
    }
    return DK_OK;
}

/* Before any of the run, so that workers see nothing of a refused one. */
static dk_status check_values(const dk_named_tensor *given, dk_type wanted) {
    const size_t count = dk_shape_elements(&given->shape);
    dk_type_facts facts = dk_type_describe(wanted);
    if (facts.real && dk_type_describe(given->type).real)
        return given->type == DK_TYPE_FLOAT64 ? check_doubles(given) : DK_OK;
    if (facts.real)
        facts = dk_type_describe(DK_TYPE_INT64);
    for (size_t i = 0; i < count; i++) {
        const double value = dk_element_at(given->type, given->data, i);
        if (!(value >= facts.least && value <= facts.most) || value != floor(value))
            return dk_fail(DK_ERR_INPUT,
                           "element %zu of the input '%.100s' is not an integer from %.0f to %.0f, "
                           "so it would not stay exact",
                           i, given->name, facts.least, facts.most);
    }
    return DK_OK;
}

static dk_status require_data(const dk_model *model, const dk_named_tensor *inputs) {
    for (size_t i = 0; i < ports_of(model, true).count; i++)
        if (!inputs[i].data && dk_shape_elements(&inputs[i].shape))
            return dk_fail(DK_ERR_USAGE, "the input '%.100s' has no data", inputs[i].name);
    return DK_OK;
}

dk_status dk_session_check_inputs(const dk_session *session, const dk_named_tensor *inputs) {
    const port_list ports = ports_of(session->model, true);
    for (size_t i = 0; i < ports.count; i++)
        if (session->graph->inputs[i].integer)
            DK_TRY(check_wide_values(&inputs[i], ports.list[i].type));
        else if (!dk_model_is_setting(session->model, i))
            DK_TRY(check_values(&inputs[i], ports.list[i].type));
    return DK_OK;
}

/* ---- Outputs: one block, which starts with its size so that it can be wiped ---- */

static size_t data_bytes(const dk_port *port, const dk_shape *shape) {
    return dk_round_up(dk_shape_elements(shape) * dk_type_describe(port->type).bytes, DK_ALIGNMENT);
}

static dk_status allocate_outputs(const dk_session *session, dk_named_tensor **outputs) {
    const port_list ports = ports_of(session->model, false);
    const dk_graph_port *found = session->graph->outputs;
    const size_t head = DK_ALIGNMENT + dk_round_up(ports.count * sizeof **outputs, DK_ALIGNMENT);
    size_t bytes = head;
    for (size_t i = 0; i < ports.count; i++) {
        if (!dk_shape_is_valid(&found[i].shape))
            return dk_fail(DK_ERR_INPUT,
                           "the output '%.100s' is past the limit of 2^31 elements; "
                           "run fewer samples at a time",
                           ports.list[i].name);
        bytes += data_bytes(&ports.list[i], &found[i].shape) +
                 dk_round_up(strlen(ports.list[i].name) + 1, DK_ALIGNMENT);
    }
    char *block = dk_alloc(bytes, 1);
    if (!block)
        return dk_fail_memory();
    memcpy(block, &bytes, sizeof bytes);
    *outputs = (dk_named_tensor *)(block + DK_ALIGNMENT);
    char *at = block + head;
    for (size_t i = 0; i < ports.count; i++) {
        const dk_port *port = &ports.list[i];
        const size_t name_bytes = strlen(port->name) + 1;
        char *data = at + dk_round_up(name_bytes, DK_ALIGNMENT);
        (*outputs)[i] =
            (dk_named_tensor){memcpy(at, port->name, name_bytes), port->type, found[i].shape, data};
        at = data + data_bytes(port, &found[i].shape);
    }
    return DK_OK;
}

void dk_tensors_free(dk_named_tensor *outputs) {
    if (!outputs)
        return;
    char *block = (char *)outputs - DK_ALIGNMENT;
    size_t bytes = 0;
    memcpy(&bytes, block, sizeof bytes);
    dk_free_secret(block, bytes);
}

typedef struct run {
    const dk_named_tensor *given;
    size_t given_count;
    const dk_graph *graph;
    dk_named_tensor *inputs, *outputs; /* in the model's order */
    size_t read, written;              /* samples */
    dk_failure failure;                /* of an output, to be raised at the end */
} run;

/* False if the output's type does not hold a value. */
static bool put(const dk_named_tensor *output, size_t first, dk_type type, const void *from,
                size_t count) {
    const dk_type_facts facts = dk_type_describe(output->type);
    char *to = (char *)output->data + first * facts.bytes;
    if (type == output->type) {
        memcpy(to, from, count * facts.bytes);
        return true;
    }
    bool held = true;
    for (size_t i = 0; i < count; i++) {
        int64_t integer = 0;
        if (facts.real)
            dk_element_set_real(output->type, to, i, (float)dk_element_at(type, from, i));
        else if (!dk_element_as_integer(type, from, i, &integer) ||
                 !dk_element_set_integer(output->type, to, i, integer))
            held = false;
    }
    return held;
}

static void widen(const dk_named_tensor *input, size_t first, size_t count, float *to) {
    for (size_t i = 0; i < count; i++) {
        int64_t value = 0;
        dk_element_as_integer(input->type, input->data, first + i, &value);
        memcpy(to + 2 * i, &value, sizeof value);
    }
}

/* An int64_t takes the room of two floats. */
static float *sample_at(const dk_context *context, const dk_graph_port *port, size_t slot,
                        size_t elements) {
    return dk_context_value(context, port->value) + slot * elements * (port->integer ? 2 : 1);
}

void dk_context_fill(const dk_context *context, const dk_named_tensor *inputs,
                     dk_sample_range range) {
    const dk_graph *graph = context->schedule->graph;
    for (size_t i = 0; i < graph->input_count; i++) {
        const dk_named_tensor *input = &inputs[i];
        const size_t each = dk_shape_elements(&input->shape) / range.total;
        if (graph->inputs[i].value == DK_NO_VALUE || !each)
            continue;
        float *to = sample_at(context, &graph->inputs[i], range.slot, each);
        const dk_encoding encoding = dk_encoding_of(input->type);
        if (graph->inputs[i].integer)
            widen(input, range.first * each, range.count * each, to);
        else
            dk_encoded_to_floats(encoding,
                                 (const char *)input->data + range.first * each * encoding.bytes,
                                 range.count * each, to);
    }
}

dk_status dk_context_drain(const dk_context *context, const dk_named_tensor *outputs,
                           dk_sample_range range) {
    const dk_graph *graph = context->schedule->graph;
    dk_status status = DK_OK;
    for (size_t i = 0; i < graph->output_count; i++) {
        const dk_graph_port *port = &graph->outputs[i];
        if (!outputs[i].data)
            continue;
        const size_t each = dk_shape_elements(&outputs[i].shape) / range.total;
        const void *from =
            port->constant ? port->constant : sample_at(context, port, range.slot, each);
        if (!put(&outputs[i], range.first * each, port->integer ? DK_TYPE_INT64 : DK_TYPE_FLOAT32,
                 from, range.count * each))
            status =
                dk_fail(DK_ERR_INPUT, "the output '%.100s' has a value that its type does not hold",
                        outputs[i].name);
    }
    return status;
}

static dk_status fill(void *user, const dk_context *context, size_t capacity, size_t *count) {
    run *r = user;
    *count = DK_MIN(capacity, r->graph->samples - r->read);
    dk_context_fill(context, r->inputs, (dk_sample_range){r->graph->samples, r->read, *count, 0});
    r->read += *count;
    return DK_OK;
}

static dk_status drain(void *user, const dk_context *context, size_t count) {
    run *r = user;
    const dk_status status = dk_context_drain(
        context, r->outputs, (dk_sample_range){r->graph->samples, r->written, count, 0});
    if (status != DK_OK)
        dk_failure_keep(&r->failure, status);
    r->written += count;
    return DK_OK;
}

static void notify_of_doubtful_values(const dk_session *session, const dk_named_tensor *inputs,
                                      const dk_named_tensor *outputs) {
    for (size_t i = 0; i < session->graph->input_count; i++)
        if (dk_type_describe(inputs[i].type).real && dk_tensor_check_float32(&inputs[i]) != DK_OK)
            dk_notify(session->options, "the input '%.100s': %s", inputs[i].name, dk_last_error());
    for (size_t i = 0; i < session->graph->output_count; i++) {
        const size_t count = dk_shape_elements(&outputs[i].shape);
        const size_t first = dk_first_not_finite(outputs[i].type, outputs[i].data, count);
        if (first < count)
            dk_notify(session->options,
                      "the output '%.100s' holds NaN or infinity, first at element "
                      "%zu; " DK_NOT_FINITE_ADVICE,
                      outputs[i].name, first);
    }
}

static dk_status begin(void *user, dk_session *session) {
    run *r = user;
    DK_TRY(dk_tensors_in_order(session->model, r->given, r->given_count, &r->inputs));
    DK_TRY(require_data(session->model, r->inputs));
    DK_TRY(prepare_for(session, r->inputs));
    DK_TRY(dk_session_check_inputs(session, r->inputs));
    r->graph = session->graph;
    return allocate_outputs(session, &r->outputs);
}

/* Only now, so that workers cannot tell a run with a bad value from any other. */
static dk_status end(void *user, const dk_session *session) {
    const run *r = user;
    if (r->failure.status != DK_OK)
        return dk_failure_raise(&r->failure);
    notify_of_doubtful_values(session, r->inputs, r->outputs);
    return DK_OK;
}

dk_status dk_session_run_tensors(dk_session *session, const dk_named_tensor *inputs, size_t count,
                                 dk_named_tensor **outputs) {
    if (!outputs)
        return dk_fail(DK_ERR_USAGE, "a run needs a place for its outputs");
    *outputs = NULL;
    if (!session || !session->takes_tensors)
        return dk_fail(DK_ERR_USAGE, "named tensors need a session from dk_session_open_tensors");
    run r = {.given = inputs, .given_count = count};
    const dk_status status = dk_session_execute(
        session,
        &(dk_run_io){.begin = begin, .fill = fill, .drain = drain, .end = end, .user = &r});
    free(r.inputs);
    if (status == DK_OK)
        *outputs = r.outputs;
    else
        dk_tensors_free(r.outputs);
    return status;
}
