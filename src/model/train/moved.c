/* Lowering folds whatever is computed from constants alone, such as a class token that is expanded
 * or the first rows of a table of positions. To find where such elements came from, the model is
 * lowered again with a distinct code in place of each. A constant that then holds only codes
 * becomes a step that gathers it from the parameter. */
#include <stdio.h>
#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "model/train/binder.h"

/* As floats, codes are small and normal. A file of 2 GiB has fewer floats than this. */
#define FIRST_CODE 0x20000000U
/* A vector so short may be the scales of a Resize, or the like. */
#define MOST_SETTINGS 5

typedef struct candidate {
    int symbol;
    Onnx__TensorProto original;
    const float *values;
    size_t count, repeats;
    uint32_t first_code;
} candidate;

typedef struct search {
    dk_binder *b;
    candidate *list; /* by their codes */
    size_t count;
    dk_draft coded;
    const char *computed; /* an Add whose constant is made of candidates, but is no plain copy */
} search;

/* The copies after the first, if the tensor has an equal one for each sample of a fixed batch. */
static size_t repeats_of(const dk_model *model, const Onnx__TensorProto *tensor,
                         const float *values, size_t count) {
    if (model->batch < 2 || tensor->n_dims < 2 || tensor->dims[0] != model->batch)
        return 0;
    const size_t share = count / (size_t)model->batch;
    return memcmp(values, values + share, (count - share) * sizeof *values) == 0
               ? (size_t)model->batch - 1
               : 0;
}

/* Returns their elements. */
static size_t list_candidates(search *s) {
    const dk_model *model = s->b->editable;
    size_t elements = 0;
    uint32_t code = FIRST_CODE;
    for (int symbol = 0; symbol < model->symbol_count; symbol++) {
        const Onnx__TensorProto *tensor = model->symbols[symbol].initializer;
        size_t count = 0;
        const float *values = dk_tensor_floats(tensor, &count);
        if (!values || s->b->parameter_of[symbol] ||
            !(model->symbols[symbol].needed_by & DK_FIRST_OUTPUT) ||
            count <= (tensor->n_dims < 2 ? MOST_SETTINGS : 1))
            continue;
        const size_t repeats = repeats_of(model, tensor, values, count);
        s->list[s->count++] =
            (candidate){symbol, *tensor, values, count / (repeats + 1), repeats, code};
        code += (uint32_t)(count / (repeats + 1));
        elements += count;
    }
    return elements;
}

/* `codes` must outlive the coded draft. */
static dk_status lower_codes(search *s, uint32_t *codes) {
    const dk_symbol *symbols = s->b->editable->symbols;
    for (const candidate *c = s->list; c < s->list + s->count; c++) {
        const size_t count = c->count * (c->repeats + 1);
        for (size_t i = 0; i < count; i++)
            codes[i] = c->first_code + (uint32_t)(i % c->count);
        dk_tensor_point_at(symbols[c->symbol].initializer, (const float *)codes, count);
        codes += count;
    }
    const dk_status status = dk_train_lower(s->b, &s->coded);
    for (const candidate *c = s->list; c < s->list + s->count; c++)
        *symbols[c->symbol].initializer = c->original;
    return status;
}

static uint32_t bits_at(const float *values, size_t index) {
    uint32_t bits;
    memcpy(&bits, values + index, sizeof bits);
    return bits;
}

/* The candidate that every element of a constant is a copy from, or NULL. */
static const candidate *origin_of(const search *s, int index) {
    const dk_value *real = &s->b->draft.values[index].value, *coded = &s->coded.values[index].value;
    const size_t count = dk_shape_elements(&real->shape);
    if (!real->constant || !coded->constant || count < 2 ||
        !dk_shape_equal(&real->shape, &coded->shape))
        return NULL;
    const candidate *c = s->list;
    while (c + 1 < s->list + s->count && c[1].first_code <= bits_at(coded->constant, 0))
        c++;
    for (size_t i = 0; i < count; i++) {
        const uint32_t at = bits_at(coded->constant, i) - c->first_code;
        if (at >= c->count || bits_at(c->values, at) != bits_at(real->constant, i))
            return NULL;
    }
    return c;
}

static size_t common_divisor(size_t a, size_t b) {
    while (b) {
        const size_t rest = a % b;
        a = b;
        b = rest;
    }
    return a;
}

/* The longest rows that the candidate can be cut into, so that the constant is made of rows. */
static size_t row_length(const candidate *c, const float *codes, size_t count) {
    size_t length = common_divisor(count, c->count);
    for (size_t i = 0; i < count; i++)
        if (i == 0 || bits_at(codes, i) != bits_at(codes, i - 1) + 1)
            length = common_divisor(common_divisor(length, i), bits_at(codes, i) - c->first_code);
    return DK_MAX(length, 1);
}

/* Makes the last step the first, and the producer of `value`. */
static void put_first(dk_binder *b, dk_learner learner, int value) {
    dk_draft *draft = &b->draft;
    const size_t others = (size_t)draft->step_count - 1;
    dk_draft_step step = draft->steps[others];
    step.node.output = value;
    memmove(draft->steps + 1, draft->steps, others * sizeof step);
    memmove(b->learners + 1, b->learners, others * sizeof learner);
    draft->steps[0] = step;
    b->learners[0] = learner;
    for (int i = 0; i < draft->value_count; i++)
        draft->values[i].producer += draft->values[i].producer != DK_NO_STEP;
    draft->values[value].producer = 0;
    draft->values[value].value.constant = NULL;
}

static dk_status gather(const search *s, const candidate *c, int value, bool is_table) {
    dk_binder *b = s->b;
    dk_draft *draft = &b->draft;
    const dk_shape shape = draft->values[value].value.shape;
    const float *codes = s->coded.values[value].value.constant;
    const size_t length = row_length(c, codes, dk_shape_elements(&shape));
    const size_t rows = dk_shape_elements(&shape) / length;
    if (c->count / length > DK_LARGEST_WHOLE)
        return DK_OK;
    float *indices = NULL;
    DK_TRY(dk_arena_take(&draft->arena, rows, sizeof *indices, &indices));
    for (size_t row = 0; row < rows; row++) {
        const size_t source = (bits_at(codes, row * length) - c->first_code) / length;
        indices[row] = (float)source;
    }
    const dk_shape all = {1, {(int64_t)c->count}};
    const dk_parameter_source home = {b->editable->symbols[c->symbol].initializer,
                                      dk_walk_dense(&all), c->repeats};
    dk_learner learner = dk_plain_learner();
    DK_TRY(
        dk_bind_symbol(b, c->symbol, DK_ROLE_OPERAND, &home, &learner.parameters[DK_ROLE_OPERAND]));
    dk_parameter *parameter = &b->model->parameters[learner.parameters[DK_ROLE_OPERAND]];
    parameter->is_table = is_table;
    int inputs[2], unused = DK_NO_VALUE;
    DK_TRY(dk_draft_add_value(draft, (dk_value){all, parameter->values}, &inputs[0]));
    DK_TRY(dk_draft_add_value(draft, (dk_value){{1, {(int64_t)rows}}, indices}, &inputs[1]));
    dk_draft_step step = {.node = {DK_OP_GATHER, .onnx_type = "Gather", .inputs = inputs,
                                   .input_count = 2, .gather = {1, c->count / length, length}}};
    DK_TRY(dk_arena_text(&draft->arena, &step.node.name, "%s", parameter->name));
    DK_TRY(dk_draft_add_step(draft, &step, &shape, &unused));
    put_first(b, learner, value);
    return DK_OK;
}

static bool learns_input(const dk_binder *b, const dk_draft_step *step, int input,
                         const candidate *c) {
    const dk_node *node = &step->node;
    const size_t count = dk_shape_elements(&b->draft.values[node->inputs[input]].value.shape);
    /* Such as relative positions, which are added to a mask or serve as one. */
    const bool looked_up = c->original.n_dims == 2 && count != c->count;
    if (node->op == DK_OP_BINARY)
        return (looked_up || b->follows_layer[node->inputs[1 - input]]) &&
               dk_is_learnt_operand(b, step, input);
    if (node->op == DK_OP_ATTENTION && input == 3)
        return looked_up && node->matmul->mask == DK_MASK_ADDS;
    return b->follows_layer[node->output] &&
           (node->op == DK_OP_CONCAT || node->op == DK_OP_ATTENTION || node->op == DK_OP_MATMUL);
}

static bool adds_computed(const search *s, const dk_draft_step *step, int input) {
    const dk_node *node = &step->node;
    const dk_value *real = &s->b->draft.values[node->inputs[input]].value;
    const float *coded = s->coded.values[node->inputs[input]].value.constant;
    return node->op == DK_OP_BINARY && node->binary == DK_BINARY_ADD && real->constant && coded &&
           dk_shape_equal(&real->shape, &s->coded.values[node->inputs[input]].value.shape) &&
           s->b->follows_layer[node->inputs[1 - input]] &&
           dk_is_learnt_operand(s->b, step, input) &&
           memcmp(real->constant, coded, dk_shape_elements(&real->shape) * sizeof *coded) != 0;
}

static dk_status gather_all(search *s) {
    dk_binder *b = s->b;
    for (int i = 0; i < b->draft.step_count; i++)
        for (int input = 0;
             !b->draft.steps[i].removed && input < b->draft.steps[i].node.input_count; input++) {
            const dk_draft_step *step = &b->draft.steps[i];
            const int value = step->node.inputs[input], steps = b->draft.step_count;
            const candidate *c = origin_of(s, value);
            if (!c && adds_computed(s, step, input))
                s->computed = step->node.name;
            if (!c || !learns_input(b, step, input, c))
                continue;
            dk_bind_seek(b, step);
            const bool scales = step->node.op == DK_OP_BINARY && step->node.binary != DK_BINARY_ADD;
            DK_TRY(gather(s, c, value, !scales));
            i += b->draft.step_count - steps;
        }
    return DK_OK;
}

/* Only its name can tell a parameter from any other constant. */
static void warn_of_the_rest(const search *s) {
    static const char *const words[] = {"weight", "bias", "embed", "token"};
    const dk_trainable_request *request = s->b->request;
    char line[DK_ERROR_BYTES];
    if (s->computed && request->notice) {
        (void)snprintf(
            line, sizeof line,
            "what '%.100s' adds will not be trained: the model computes it from stored tensors",
            s->computed);
        request->notice(request->user, line);
    }
    for (const candidate *c = s->list; request->notice && c < s->list + s->count; c++)
        for (size_t i = 0; !s->b->parameter_of[c->symbol] && i < DK_COUNT(words); i++) {
            if (!strstr(c->original.name, words[i]))
                continue;
            (void)snprintf(line, sizeof line,
                           "the tensor '%.100s' will not be trained: the model computes with it "
                           "before it meets the data",
                           c->original.name);
            request->notice(request->user, line);
            return;
        }
}

dk_status dk_bind_moved(dk_binder *b) {
    DK_AUTO_FREE candidate *list =
        dk_alloc(b->editable->proto->graph->n_initializer + 1, sizeof *list);
    if (!list)
        return dk_fail_memory();
    search s = {.b = b, .list = list};
    const size_t elements = list_candidates(&s);
    if (elements == 0)
        return DK_OK;
    DK_AUTO_FREE uint32_t *codes = dk_alloc(elements, sizeof *codes);
    if (!codes)
        return dk_fail_memory();
    dk_status status = lower_codes(&s, codes);
    /* A model may need a candidate's true values. Then none of them is trained. */
    if (status == DK_OK && s.coded.value_count == b->draft.value_count)
        status = gather_all(&s);
    else if (status == DK_ERR_INPUT)
        status = DK_OK;
    dk_draft_free(&s.coded);
    if (status == DK_OK)
        warn_of_the_rest(&s);
    return status;
}
