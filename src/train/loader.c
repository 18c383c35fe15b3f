#include "train/loader.h"

#include <math.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/text.h"
#include "model/ports.h"

#define MOST_SAMPLES ((size_t)1 << 32)

/* ---- Set-up ---- */

static const char *role_of(const dk_loader *loader) {
    return loader->is_test ? "test" : "training";
}

static bool is_complete(const dk_loader *loader, const dk_field *fields) {
    bool complete = (loader->samples.read || loader->examples.read) && loader->count > 0 &&
                    loader->count <= MOST_SAMPLES && fields && loader->input_count > 0 &&
                    dk_shape_is_valid(&loader->target.shape);
    for (size_t i = 0; complete && i < loader->input_count; i++)
        complete = dk_shape_is_valid(&fields[i].shape) && fields[i].shape.rank < DK_MAX_RANK &&
                   (fields[i].name || loader->input_count == 1);
    return complete;
}

static size_t find_field(const dk_field *fields, size_t count, const char *name) {
    size_t place = 0;
    while (place < count && !(fields[place].name && strcmp(fields[place].name, name) == 0))
        place++;
    return place;
}

static dk_status refuse_names(const dk_loader *loader, const dk_field *fields, const dk_port *ports,
                              size_t count) {
    char given[DK_ERROR_BYTES / 3] = "", wanted[DK_ERROR_BYTES / 3] = "";
    for (size_t i = 0; i < loader->input_count; i++)
        dk_text_append(given, sizeof given, "%s'%.100s'", i ? ", " : "",
                       fields[i].name ? fields[i].name : "x");
    for (size_t i = 0; i < count; i++)
        dk_text_append(wanted, sizeof wanted, "%s'%.100s'", i ? ", " : "", ports[i].name);
    return dk_fail(DK_ERR_INPUT,
                   "the %s data has the inputs %s, but the model takes %s; give one of each name",
                   role_of(loader), given, wanted);
}

dk_status dk_loader_open(dk_loader *loader, const dk_model *model) {
    const bool plain = loader->samples.read != NULL;
    const dk_field lone = {.shape = loader->samples.shape};
    const dk_field *fields = plain ? &lone : loader->examples.inputs;
    loader->count = plain ? loader->samples.count : loader->examples.count;
    loader->input_count = plain ? 1 : loader->examples.input_count;
    loader->target = loader->examples.target;
    if (!loader->target.name || loader->discreet)
        loader->target.name = "y";
    if (!is_complete(loader, fields))
        return dk_fail(DK_ERR_USAGE,
                       "the %s data needs a reader, shapes, a name for each of several inputs, "
                       "and 1 to 2^32 samples",
                       role_of(loader));
    if (loader->input_count > DK_MAX_INPUTS)
        return dk_fail(DK_ERR_INPUT, "training takes at most %d inputs", DK_MAX_INPUTS);

    size_t count = 0;
    const dk_port *ports = dk_model_inputs(model, &count);
    loader->named = loader->input_count > 1 || !dk_model_takes_samples(model);
    if (!loader->named) {
        loader->inputs[0] = (dk_loader_input){{"x", fields->shape}, .type = DK_TYPE_FLOAT32};
        return DK_OK;
    }
    if (count != loader->input_count)
        return refuse_names(loader, fields, ports, count);
    for (size_t i = 0; i < count; i++) {
        const size_t place = count == 1 ? 0 : find_field(fields, count, ports[i].name);
        if (place == count)
            return refuse_names(loader, fields, ports, count);
        loader->inputs[i] =
            (dk_loader_input){{ports[i].name, fields[place].shape}, place, .type = ports[i].type};
    }
    return DK_OK;
}

dk_status dk_loader_match(const dk_loader *test, const dk_loader *training) {
    if (test->input_count != training->input_count)
        return dk_fail(DK_ERR_INPUT, "the test data has %zu inputs, but the training data %zu",
                       test->input_count, training->input_count);
    for (size_t i = 0; i < test->input_count; i++) {
        const dk_field *own = &test->inputs[i].field, *other = &training->inputs[i].field;
        if (dk_shape_equal(&own->shape, &other->shape))
            continue;
        dk_set_error("test samples have the shape %s, but training samples %s",
                     dk_shape_format(&own->shape).text, dk_shape_format(&other->shape).text);
        if (test->named)
            dk_set_error("the input '%.100s': %s; pad both to one length", own->name,
                         dk_last_error());
        return DK_ERR_INPUT;
    }
    return DK_OK;
}

dk_status dk_loader_bind(dk_loader *loader, const dk_objective *objective) {
    loader->objective = objective;
    const dk_status status = dk_objective_fit(objective, &loader->target, &loader->one_hot);
    return status == DK_OK ? DK_OK : dk_fail_in(status, "the %s data", role_of(loader));
}

/* ---- Reading ---- */

static size_t elements_of(const dk_loader_input *input) {
    return dk_shape_elements(&input->field.shape);
}

static float class_of_row(const float *row, size_t length) {
    size_t nonzero = 0, label = 0;
    for (size_t i = 0; i < length; i++) {
        nonzero += row[i] != 0;
        label = row[i] != 0 ? i : label;
    }
    return nonzero == 1 && row[label] == 1 ? (float)label : NAN;
}

static dk_status call_reader(const dk_loader *loader, size_t index, uint64_t variation,
                             float *const *inputs, float *target) {
    dk_set_error("sample %zu could not be read", index);
    if (!loader->samples.read)
        return loader->examples.read(loader->examples.user, index, variation, inputs, target);
    uint32_t label = 0;
    DK_TRY(loader->samples.read(loader->samples.user, index, variation, inputs[0], &label));
    *target = (float)label;
    return DK_OK;
}

dk_status dk_loader_read(const dk_loader *loader, size_t index, uint64_t variation,
                         float *const *inputs, float *target) {
    const size_t row = loader->one_hot ? dk_shape_elements(&loader->target.shape) : 0;
    size_t floats = row;
    for (size_t i = 0; i < loader->input_count; i++)
        floats = inputs[i] ? floats : DK_MAX(floats, row + elements_of(&loader->inputs[i]));
    float *spare = dk_alloc(floats + 1, sizeof *spare), *ordered[DK_MAX_INPUTS] = {0};
    if (!spare)
        return dk_fail_memory();
    for (size_t i = 0; i < loader->input_count; i++)
        ordered[loader->inputs[i].place] = inputs[i] ? inputs[i] : spare + row;
    const dk_status status = call_reader(loader, index, variation, ordered, row ? spare : target);
    if (status == DK_OK && row)
        *target = class_of_row(spare, row);
    dk_free_secret(spare, floats * sizeof *spare);
    return status;
}

dk_status dk_loader_blame(const dk_loader *loader, size_t index) {
    return loader->discreet
               ? dk_fail_in(DK_ERR_INPUT, "a sample")
               : dk_fail_in(DK_ERR_INPUT, "%ssample %zu", loader->is_test ? "test " : "", index);
}

static dk_status check_input(const dk_loader_input *input, const float *values) {
    const dk_type_facts facts = dk_type_describe(input->type);
    if (facts.real && !dk_all_finite(values, elements_of(input)))
        return dk_fail(DK_ERR_INPUT, "the input '%.100s' holds NaN or infinity; it must be finite",
                       input->field.name);
    bool whole = true;
    for (size_t i = 0, count = facts.real ? 0 : elements_of(input); i < count; i++)
        whole &=
            values[i] >= facts.least && values[i] <= facts.most && values[i] == floorf(values[i]);
    return whole ? DK_OK
                 : dk_fail(DK_ERR_INPUT, "the input '%.100s' must hold integers from %.0f to %.0f",
                           input->field.name, facts.least, facts.most);
}

static dk_status check(const dk_loader *loader, float *const *inputs, const float *target) {
    for (size_t i = 0; i < loader->input_count; i++)
        if (inputs[i])
            DK_TRY(check_input(&loader->inputs[i], inputs[i]));
    if (loader->one_hot && isnan(*target))
        return dk_fail(DK_ERR_INPUT,
                       "the target '%.100s' is not one-hot; give one class number for each sample, "
                       "or --loss bce for several labels or --loss mse for regression",
                       loader->target.name);
    return dk_objective_check(loader->objective, loader->target.name, target, loader->discreet);
}

dk_status dk_loader_take(const dk_loader *loader, size_t index, uint64_t variation,
                         float *const *inputs, float *target) {
    DK_TRY(dk_loader_read(loader, index, variation, inputs, target));
    return check(loader, inputs, target) == DK_OK ? DK_OK : dk_loader_blame(loader, index);
}
