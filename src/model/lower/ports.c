/* Where lowering begins and ends: the inputs, the outputs, and whether the first axis is a batch.
 */
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/lower/lowering.h"

/* A model of free batch size is tried with this many samples, to see whether it mixes them. */
#define TRIAL_BATCH 5
/* From this many samples on, a batch may be too large to trace whole. */
#define LARGE_BATCH 64

/* One way to lower a model. */
typedef struct attempt {
    const dk_named_tensor *inputs; /* one for each of the model's; NULL for samples of one input */
    dk_shape sample;
    int64_t batch;   /* traced; 1 when the inputs are taken whole */
    int64_t samples; /* given */
    bool splits;     /* the first axis of each input and output counts samples */
    bool as_samples; /* `inputs` stand for any number of samples, of which the first output is asked
                      */
} attempt;

/* `shape` is that of the traced batch. */
static dk_status define_data(dk_lowering *lowering, int symbol, const dk_shape *shape,
                             dk_graph_port *port) {
    dk_tensor input = {.defined = true,
                       .shape = *shape,
                       .batch = {lowering->batch > 1 ? 0 : DK_NO_AXIS, 1},
                       .source = lowering->draft->model->symbols[symbol].name};
    DK_TRY(dk_check_shape(shape));
    const dk_shape sample = dk_sample_shape(lowering, &input);
    input.walk = dk_walk_dense(&sample);
    const dk_shape row = dk_shape_without(&sample, sample.dims[0] == 1);
    const dk_shape stored = row.rank ? row : (dk_shape){1, {1}};
    DK_TRY(dk_draft_add_value(lowering->draft, (dk_value){stored, NULL}, &input.value));
    lowering->tensors[symbol] = input;
    port->value = input.value;
    return DK_OK;
}

static dk_status define_setting(dk_lowering *lowering, const dk_named_tensor *given, bool integer,
                                dk_tensor *setting) {
    void *data = NULL;
    DK_TRY(dk_constant_new(lowering, &given->shape, integer, setting, &data));
    const size_t count = dk_elements(setting);
    if (count && !given->data)
        return dk_fail(DK_ERR_INPUT, "the input '%.100s' is a parameter, so its values are needed",
                       given->name);
    for (size_t i = 0; i < count; i++) {
        if (!integer)
            ((float *)data)[i] = (float)dk_element_at(given->type, given->data, i);
        else if (!dk_element_as_integer(given->type, given->data, i, (int64_t *)data + i))
            return dk_fail(DK_ERR_INPUT, "the input '%.100s' must hold integers", given->name);
    }
    return DK_OK;
}

static bool is_data(const dk_model *model, const dk_named_tensor *inputs, size_t index) {
    return !model->symbols[model->inputs.symbols[index]].is_setting &&
           dk_shape_elements(&inputs[index].shape) > 0;
}

static dk_status define_tensors(dk_lowering *lowering, const attempt *how) {
    const dk_model *model = lowering->draft->model;
    for (size_t i = 0; i < model->inputs.count; i++) {
        const int symbol = model->inputs.symbols[i];
        const dk_type type = model->inputs.list[i].type;
        const bool integer = !dk_type_describe(type).real;
        dk_graph_port *port = &lowering->draft->inputs[i];
        *port = (dk_graph_port){.value = DK_NO_VALUE, .shape = how->inputs[i].shape};
        dk_shape traced = port->shape;
        if (how->splits)
            traced.dims[0] = how->batch;
        DK_TRY(is_data(model, how->inputs, i) ? define_data(lowering, symbol, &traced, port)
                                              : define_setting(lowering, &how->inputs[i], integer,
                                                               &lowering->tensors[symbol]));
        lowering->tensors[symbol].whole_type = integer ? type : 0;
        if (port->value != DK_NO_VALUE)
            DK_TRY(dk_widen_input(lowering, &lowering->tensors[symbol], port));
    }
    return DK_OK;
}

static dk_status define_samples(dk_lowering *lowering, const dk_shape *sample) {
    dk_shape shape = {sample->rank + 1, {lowering->batch}};
    memcpy(shape.dims + 1, sample->dims, (size_t)sample->rank * sizeof *shape.dims);
    lowering->draft->input_sample = *sample;
    return define_data(lowering, lowering->draft->model->input, &shape, lowering->draft->inputs);
}

static dk_status define_named_samples(dk_lowering *lowering, const dk_named_tensor *inputs) {
    const dk_model *model = lowering->draft->model;
    for (size_t i = 0; i < model->inputs.count; i++) {
        const int symbol = model->inputs.symbols[i];
        const dk_type type = model->inputs.list[i].type;
        dk_graph_port *port = &lowering->draft->inputs[i];
        *port = (dk_graph_port){.value = DK_NO_VALUE, .shape = inputs[i].shape};
        if (!(model->symbols[symbol].needed_by & DK_FIRST_OUTPUT))
            continue;
        dk_shape traced = port->shape;
        traced.dims[0] = lowering->batch;
        DK_TRY(define_data(lowering, symbol, &traced, port));
        lowering->tensors[symbol].whole_type = dk_type_describe(type).real ? 0 : type;
    }
    return DK_OK;
}

static dk_status require_batch_first(dk_lowering *lowering, const dk_tensor *output,
                                     const char *name) {
    const dk_batch_place place = output->batch;
    if (!output->data && (place.axis == DK_NO_AXIS ||
                          dk_shape_product(&output->shape, 0, place.axis) * place.outer == 1))
        return DK_OK;
    lowering->mixes_samples = true;
    return dk_fail(DK_ERR_INPUT,
                   "the output '%.100s' mixes the samples of a batch: its first axis must be the "
                   "batch",
                   name);
}

static dk_status take_first_output(dk_lowering *lowering) {
    dk_draft *draft = lowering->draft;
    DK_TRY(dk_define_symbol(lowering, draft->model->output));
    const dk_tensor *output = &lowering->tensors[draft->model->output];
    if (output->data)
        return dk_fail(DK_ERR_INPUT, "the model's first output does not depend on the data");
    DK_TRY(require_batch_first(lowering, output, draft->model->symbols[draft->model->output].name));
    const dk_shape sample = dk_sample_shape(lowering, output);
    draft->output_sample = dk_shape_without(&sample, sample.dims[0] == 1);
    return dk_store(lowering, output, DK_PLAIN_ORDER, &draft->outputs->value);
}

static dk_status take_output(dk_lowering *lowering, const attempt *how, size_t index) {
    const dk_model *model = lowering->draft->model;
    const dk_port *declared = &model->outputs.list[index];
    DK_TRY(dk_define_symbol(lowering, model->outputs.symbols[index]));
    const dk_tensor *output = &lowering->tensors[model->outputs.symbols[index]];
    if (!dk_type_describe(declared->type).real && !output->integer && !output->whole_type)
        return dk_fail(DK_ERR_INPUT, "the output '%.100s' is declared %s, but holds floats",
                       declared->name, dk_type_describe(declared->type).name);
    dk_graph_port *port = &lowering->draft->outputs[index];
    *port = (dk_graph_port){DK_NO_VALUE, dk_sample_shape(lowering, output), output->data,
                            output->integer};
    if (how->splits) {
        DK_TRY(require_batch_first(lowering, output, declared->name));
        if (how->batch == 1 && (port->shape.rank == 0 || port->shape.dims[0] != 1))
            return dk_refuse_mixing(lowering);
        port->shape.dims[DK_MAX(output->batch.axis, 0)] *= how->samples;
    }
    if (output->data)
        return DK_OK;
    DK_TRY(dk_store(lowering, output, DK_PLAIN_ORDER, &port->value));
    const int twin = lowering->draft->values[port->value].twin;
    port->integer = twin != DK_NO_VALUE && output->whole_type;
    port->value = port->integer ? twin : port->value;
    return DK_OK;
}

static dk_status lower_model(dk_lowering *lowering, const attempt *how) {
    dk_draft *draft = lowering->draft;
    const dk_model *model = draft->model;
    draft->input_count = how->inputs ? model->inputs.count : 1;
    const bool whole = how->inputs && !how->as_samples;
    draft->output_count = whole ? model->outputs.count : 1;
    draft->samples = !whole ? 0 : how->splits ? (size_t)how->samples : 1;
    DK_TRY(dk_arena_take_zeros(&draft->arena, draft->input_count + draft->output_count,
                               sizeof *draft->inputs, &draft->inputs));
    draft->outputs = draft->inputs + draft->input_count;
    DK_TRY(dk_arena_take_zeros(&draft->arena, (size_t)model->symbol_count,
                               sizeof *lowering->tensors, &lowering->tensors));
    DK_TRY(whole         ? define_tensors(lowering, how)
           : how->inputs ? define_named_samples(lowering, how->inputs)
                         : define_samples(lowering, &how->sample));
    DK_TRY(dk_lower_calls(lowering, whole ? model->all_call_count : model->call_count));
    if (!whole)
        return take_first_output(lowering);
    for (size_t i = 0; i < draft->output_count; i++)
        DK_TRY(take_output(lowering, how, i));
    dk_narrow_inputs(draft);
    return DK_OK;
}

/* Starts `draft` afresh. */
static dk_status lower(const attempt *how, dk_draft *draft, bool *mixes) {
    const dk_model *model = draft->model;
    dk_draft_free(draft);
    dk_draft_init(draft, model);
    dk_lowering lowering = {.draft = draft, .opset = model->opset, .batch = how->batch};
    const dk_status status = lower_model(&lowering, how);
    *mixes = lowering.mixes_samples;
    return status;
}

static dk_status check_sample(const dk_shape *declared, const dk_shape *sample) {
    if (sample == declared && !dk_shape_is_valid(sample))
        return dk_fail(DK_ERR_INPUT, "the model leaves the shape of its input open (%s); give one",
                       declared->rank < 0 ? "it declares none" : dk_shape_format(declared).text);
    if (!dk_shape_is_valid(sample) || sample->rank == DK_MAX_RANK || !dk_shape_elements(sample))
        return dk_fail(DK_ERR_INPUT, "samples of shape %s are empty or too large",
                       dk_shape_format(sample).text);
    if (!dk_shape_fits(sample, declared, 0))
        return dk_fail(DK_ERR_INPUT, "the model takes samples of shape %s, not %s",
                       dk_shape_format(declared).text, dk_shape_format(sample).text);
    return DK_OK;
}

static dk_status lower_for_any_batch(attempt how, dk_draft *draft) {
    const dk_model *model = draft->model;
    how.batch = TRIAL_BATCH;
    bool mixes = false;
    /* Any other failure is left for the real run: many models declare a free batch size but
     * reshape to a batch of one. */
    const dk_status trial = model->batch < 0 ? lower(&how, draft, &mixes) : DK_OK;
    if (mixes || trial == DK_ERR_SYSTEM)
        return trial;
    how.batch = DK_MAX(model->batch, 1);
    return lower(&how, draft, &mixes);
}

dk_status dk_draft_lower_samples(const dk_model *model, const dk_shape *sample, dk_draft *draft) {
    dk_draft_init(draft, model);
    DK_TRY(dk_model_require_samples(model));
    sample = sample ? sample : &model->sample;
    DK_TRY(check_sample(&model->sample, sample));
    return lower_for_any_batch((attempt){.sample = *sample}, draft);
}

dk_status dk_draft_lower_named_samples(const dk_model *model, const dk_named_tensor *inputs,
                                       dk_draft *draft) {
    dk_draft_init(draft, model);
    for (size_t i = 0; i < model->inputs.count; i++) {
        const dk_port *port = &model->inputs.list[i];
        const dk_symbol *symbol = &model->symbols[model->inputs.symbols[i]];
        if (!(symbol->needed_by & DK_FIRST_OUTPUT))
            continue;
        if (symbol->is_setting || port->shape.rank == 0 || inputs[i].shape.rank < 1)
            return dk_fail(DK_ERR_INPUT,
                           "the input '%.100s' is a parameter of the model, not a batch of "
                           "samples; export it as a constant",
                           port->name);
        const dk_shape sample = dk_shape_without(&inputs[i].shape, 1);
        const dk_shape declared =
            port->shape.rank < 0 ? port->shape : dk_shape_without(&port->shape, 1);
        const dk_status status = check_sample(&declared, &sample);
        if (status != DK_OK)
            return dk_fail_in(status, "the input '%.100s'", port->name);
    }
    return lower_for_any_batch((attempt){.inputs = inputs, .as_samples = true}, draft);
}

/* The length that the first axes of all data share, or 0. */
static int64_t common_length(const dk_model *model, const dk_named_tensor *inputs, bool declared) {
    int64_t common = 0;
    for (size_t i = 0; i < model->inputs.count; i++) {
        if (!is_data(model, inputs, i))
            continue;
        const dk_shape *shape = declared ? &model->inputs.list[i].shape : &inputs[i].shape;
        if (shape->rank < 1 || (common && shape->dims[0] != common))
            return 0;
        common = shape->dims[0];
    }
    return common;
}

/* `loose` is whether data may have a first axis other than the declared one. */
static dk_status check_shapes(const dk_model *model, const dk_named_tensor *inputs, bool loose) {
    for (size_t i = 0; i < model->inputs.count; i++) {
        const dk_port *port = &model->inputs.list[i];
        if (port->shape.rank > 0 &&
            !dk_shape_fits(&inputs[i].shape, &port->shape, loose && is_data(model, inputs, i)))
            return dk_fail(DK_ERR_INPUT,
                           "the input '%.100s' has the shape %s, but the model takes %s",
                           port->name, dk_shape_format(&inputs[i].shape).text,
                           dk_shape_format(&port->shape).text);
    }
    return DK_OK;
}

static dk_status blame_constant_inputs(const dk_model *model, const dk_named_tensor *inputs,
                                       dk_status status) {
    for (size_t i = 0; status != DK_OK && i < model->inputs.count; i++)
        if (!is_data(model, inputs, i))
            return dk_fail_in(status, "with the input '%.100s' %s", model->inputs.list[i].name,
                              dk_shape_elements(&inputs[i].shape) ? "as a parameter" : "empty");
    return status;
}

static bool has_no_samples(const dk_model *model, const dk_named_tensor *inputs, size_t index) {
    return !model->symbols[model->inputs.symbols[index]].is_setting &&
           inputs[index].shape.rank > 0 && inputs[index].shape.dims[0] == 0;
}

/* Lowers the model as if each input without samples had `samples`. */
static dk_status lower_filled(const dk_named_tensor *inputs, int64_t samples, dk_draft *draft) {
    const dk_model *model = draft->model;
    DK_AUTO_FREE dk_named_tensor *filled = dk_alloc(model->inputs.count, sizeof *filled);
    if (!filled)
        return dk_fail_memory();
    for (size_t i = 0; i < model->inputs.count; i++) {
        filled[i] = inputs[i];
        if (has_no_samples(model, inputs, i))
            filled[i].shape.dims[0] = samples;
    }
    return lower(&(attempt){.inputs = filled, .batch = 1}, draft, &(bool){false});
}

/* A graph without steps. Two batch sizes show which axes of the outputs count samples. */
static dk_status lower_empty_batch(const dk_named_tensor *inputs, dk_draft *draft) {
    static const float nothing;
    const dk_model *model = draft->model;
    DK_AUTO_FREE dk_shape *of_two = dk_alloc(model->outputs.count, sizeof *of_two);
    if (!of_two)
        return dk_fail_memory();
    DK_TRY(lower_filled(inputs, 2, draft));
    for (size_t i = 0; i < model->outputs.count; i++)
        of_two[i] = draft->outputs[i].shape;
    DK_TRY(lower_filled(inputs, 3, draft));
    for (size_t i = 0; i < model->outputs.count; i++) {
        dk_shape shape = draft->outputs[i].shape;
        for (int axis = 0; axis < shape.rank; axis++)
            shape.dims[axis] *= 2 * shape.dims[axis] != 3 * of_two[i].dims[axis];
        if (dk_shape_elements(&shape) > 0)
            return dk_fail(DK_ERR_INPUT, "the output '%.100s' needs at least one sample",
                           model->outputs.list[i].name);
        draft->outputs[i] = (dk_graph_port){DK_NO_VALUE, shape, &nothing, false};
    }
    for (size_t i = 0; i < model->inputs.count; i++)
        draft->inputs[i] = (dk_graph_port){.value = DK_NO_VALUE, .shape = inputs[i].shape};
    return DK_OK;
}

dk_status dk_draft_lower_tensors(const dk_model *model, const dk_named_tensor *inputs,
                                 dk_draft *draft) {
    dk_draft_init(draft, model);
    const int64_t samples = model->unbatched ? 0 : common_length(model, inputs, false);
    const int64_t fixed = common_length(model, inputs, true);
    const bool other_batch = samples > 0 && fixed > 0 && samples != fixed;
    DK_TRY(check_shapes(model, inputs, other_batch));
    attempt how = {inputs, {0}, other_batch ? fixed : samples, samples, true, false};
    bool mixes = false;
    if (samples > 1 || other_batch) {
        dk_status status = lower(&how, draft, &mixes);
        how.batch = TRIAL_BATCH;
        if (status == DK_ERR_INPUT && !mixes && fixed <= 0 && samples >= LARGE_BATCH)
            status = lower(&how, draft, &mixes);
        if (status == DK_OK || status == DK_ERR_SYSTEM || (other_batch && !mixes))
            return status;
        DK_TRY(check_shapes(model, inputs, false));
    }
    how = (attempt){.inputs = inputs, .batch = 1};
    dk_status status = lower(&how, draft, &mixes);
    bool empty = false;
    for (size_t i = 0; i < model->inputs.count; i++)
        empty |= has_no_samples(model, inputs, i);
    if (status == DK_ERR_INPUT && empty)
        status = lower_empty_batch(inputs, draft);
    return blame_constant_inputs(model, inputs, status);
}
