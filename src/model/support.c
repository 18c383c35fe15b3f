/* Finds every operator that we lack, so that one message can list them all. */
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "model/lower/operators.h"
#include "model/model.h"

#define MAX_LISTED 100
#define LIST_BYTES 1500

typedef struct entry {
    char text[128];
} entry;

typedef struct listing {
    entry entries[MAX_LISTED];
    size_t count, bytes;
    bool cut;
} listing;

static void list_once(listing *list, const Onnx__NodeProto *node, const char *remark) {
    entry next = {""};
    if (!dk_onnx_is_standard_domain(node->domain))
        dk_text_append(next.text, sizeof next.text, "%.40s.", node->domain);
    dk_text_append(next.text, sizeof next.text, "%.50s%s", dk_onnx_text(node->op_type), remark);
    for (size_t i = 0; i < list->count; i++)
        if (strcmp(list->entries[i].text, next.text) == 0)
            return;
    list->bytes += strlen(next.text) + strlen(", ");
    if (list->count == MAX_LISTED || list->bytes >= LIST_BYTES)
        list->cut = true;
    else
        list->entries[list->count++] = next;
}

static int compare_entries(const void *a, const void *b) {
    return strcmp(((const entry *)a)->text, ((const entry *)b)->text);
}

static dk_status refuse(listing *list) {
    qsort(list->entries, list->count, sizeof list->entries[0], compare_entries);
    char text[LIST_BYTES] = "";
    for (size_t i = 0; i < list->count; i++)
        dk_text_append(text, sizeof text, "%s%s", i ? ", " : "", list->entries[i].text);
    return dk_fail(
        DK_ERR_INPUT,
        "unsupported operators: %s%s. Run the model through the ONNX Runtime provider "
        "(darknight.InferenceSession in Python; see docs/provider.md), or export it with the "
        "operators of docs/models.md",
        text, list->cut ? " and more" : "");
}

static bool is_parameter(const dk_resolved_node *call, size_t input) {
    const dk_data_rule takes = call->definition ? call->definition->takes : DK_DATA_ANYWHERE;
    return takes == DK_DATA_NOWHERE || (takes == DK_DATA_FIRST && input > 0) ||
           (takes == DK_DATA_BUT_SECOND && input == 1) || (takes == DK_DATA_BRANCHES && input == 0);
}

/* Returns whether the call's outputs depend on the values of the data. */
static bool check_call(const dk_resolved_node *call, const bool *is_data, listing *list) {
    size_t data_operands = 0;
    bool in_first = false, in_parameter = false;
    for (size_t i = 0; i < call->node->n_input; i++)
        if (call->inputs[i] != DK_NO_SYMBOL && is_data[call->inputs[i]]) {
            data_operands++;
            in_first |= i == 0;
            in_parameter |= is_parameter(call, i);
        }
    const dk_operator *definition = call->definition;
    if (!definition)
        list_once(list, call->node, "");
    else if (in_parameter)
        list_once(list, call->node, " (with a parameter computed from the data)");
    if (definition && definition->takes == DK_DATA_FIRST_VALUES)
        return in_first;
    return data_operands > 0 && !(definition && definition->takes == DK_DATA_SHAPE_ONLY);
}

static bool reads_values(const dk_resolved_node *call, size_t input) {
    return call->definition && call->definition->takes != DK_DATA_SHAPE_ONLY &&
           (call->definition->takes != DK_DATA_FIRST_VALUES || input == 0);
}

/* A first input that is an array of floats is always the data. */
static void find_settings(dk_model *model, bool *must_be_known) {
    memset(must_be_known, 0, (size_t)model->symbol_count);
    for (const dk_resolved_node *call = model->calls + model->all_call_count;
         call-- > model->calls;) {
        bool folded = false;
        for (size_t i = 0; i < call->node->n_output; i++)
            folded |= call->outputs[i] != DK_NO_SYMBOL && must_be_known[call->outputs[i]];
        for (size_t i = 0; i < call->node->n_input; i++)
            if (call->inputs[i] != DK_NO_SYMBOL)
                must_be_known[call->inputs[i]] |=
                    is_parameter(call, i) || (folded && reads_values(call, i));
    }
    for (size_t i = 0; i < model->inputs.count; i++) {
        const dk_port *port = &model->inputs.list[i];
        const int symbol = model->inputs.symbols[i];
        model->symbols[symbol].is_setting =
            must_be_known[symbol] &&
            !(i == 0 && dk_onnx_is_real_type(port->type) && port->shape.rank != 0);
    }
}

static dk_status check_calls(const dk_model *model, int first, int end, bool *is_data) {
    listing list = {0};
    for (const dk_resolved_node *call = model->calls + first; call < model->calls + end; call++) {
        const bool yields_data = check_call(call, is_data, &list);
        for (size_t i = 0; i < call->node->n_output; i++)
            if (call->outputs[i] != DK_NO_SYMBOL)
                is_data[call->outputs[i]] = yields_data;
    }
    return list.count ? refuse(&list) : DK_OK;
}

dk_status dk_model_check_operators(dk_model *model) {
    DK_AUTO_FREE bool *flags = dk_alloc((size_t)model->symbol_count, sizeof *flags);
    if (!flags)
        return dk_fail_memory();
    find_settings(model, flags);
    for (int i = 0; i < model->symbol_count; i++)
        flags[i] = model->symbols[i].input && !model->symbols[i].is_setting;
    DK_TRY(check_calls(model, 0, model->call_count, flags));
    return dk_model_give_up_later_outputs(
        model, check_calls(model, model->call_count, model->all_call_count, flags));
}
