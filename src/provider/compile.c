#include "provider/compile.h"

#include <string.h>

#include "base/memory.h"
#include "provider/branches.h"
#include "provider/claim.h"
#include "provider/leaks.h"
#include "provider/plans.h"
#include "provider/run.h"
#include "provider/sensitivity.h"
#include "provider/submodel.h"

/* What the whole graph tells of a value that a partition reads or makes. */
enum { BATCHED = 1, ENDS_MODEL = 2, FEEDS_A_LAYER = 4, WANTED = 8, MAGNIFIED = 16 };

/* ---- Claiming ---- */

static dk_status note_value(dk_provider *provider, const dk_view *view, const dk_view_value *value,
                            const dk_claim_node *claims) {
    const bool ends = value->producer != DK_NONE && claims[value->producer].ends_model;
    const bool wanted = value->producer != DK_NONE && claims[value->producer].wanted;
    const int flags = (dk_view_starts_with_batch(view, value) ? BATCHED : 0) |
                      (ends ? ENDS_MODEL : 0) | (value->feeds_a_layer ? FEEDS_A_LAYER : 0) |
                      (wanted ? WANTED : 0) | (value->magnified ? MAGNIFIED : 0);
    if (value->bytes && json_object_set_new_nocheck(provider->initializers, value->port.name,
                                                    json_integer((json_int_t)value->bytes)))
        return dk_fail_memory();
    return json_object_set_new_nocheck(provider->claims, value->port.name, json_integer(flags))
               ? dk_fail_memory()
               : DK_OK;
}

static dk_status hand_over(const dk_view *view, const dk_claim_node *claims,
                           OrtEpGraphSupportInfo *to) {
    DK_AUTO_FREE const OrtNode **members = dk_alloc((size_t)view->node_count, sizeof(OrtNode *));
    const OrtNodeFusionOptions options = {DK_ORT_VERSION, .drop_constant_initializers = true};
    for (int first = 0; members && first < view->node_count; first++) {
        size_t count = 0;
        for (int i = first; claims[first].partition == first && i < view->node_count; i++)
            if (claims[i].partition == first)
                members[count++] = view->nodes[i].handle;
        if (count)
            DK_TRY_ORT(dk_ort->GetEpApi()->EpGraphSupportInfo_AddNodesToFuse(to, members, count,
                                                                             &options));
    }
    return members ? DK_OK : dk_fail_memory();
}

static void tell_of_leak(const dk_provider *provider, const char *layer, const char *why,
                         size_t count) {
    dk_notify(provider->resources.options,
              "%.200s stays on the trusted side, since %s, and workers would learn something "
              "of the data from its traffic (%zu such layers); accept_leak offloads them",
              layer, why, count);
}

static void tell_of_secret_shapes(dk_provider *provider, const dk_view *view,
                                  const dk_claim_node *claims) {
    int first = 0;
    size_t count = 0;
    for (int i = view->node_count - 1; i >= 0; i--)
        if (claims[i].would_leak && !json_object_get(provider->kept, view->nodes[i].name)) {
            first = i;
            count++;
        }
    if (count)
        tell_of_leak(provider, view->nodes[first].name, claims[first].why, count);
}

static dk_status note_kept_branches(dk_provider *provider) {
    const dk_fused_node *first = NULL;
    size_t count = 0;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next)
        for (size_t i = 0; node->why_kept && i < node->layers.count; i++) {
            const char *name = node->layers.items[i];
            if (node->would_leak && !json_object_get(provider->kept, name) && count++ == 0)
                first = node;
            if (json_object_set_new(provider->kept, name, json_string(node->why_kept)))
                return dk_fail_memory();
        }
    if (first)
        tell_of_leak(provider, first->layers.items[0], first->why_kept, count);
    return DK_OK;
}

static dk_status take_notes(dk_provider *provider, dk_view *view, const dk_claim_node *claims) {
    tell_of_secret_shapes(provider, view, claims);
    json_object_clear(provider->claims);
    json_object_clear(provider->gains);
    provider->graphs++;
    provider->body = view->is_body ? provider->graphs : 0;
    provider->in_branch = view->is_branch;
    provider->has_cache = dk_view_has_cache(view);
    for (size_t i = 0; i < view->value_count; i++)
        DK_TRY(note_value(provider, view, &view->values[i], claims));
    for (int i = 0; i < view->node_count; i++) {
        const char *name = NULL;
        DK_TRY(dk_arena_text(&view->arena, &name, "%s", view->nodes[i].name));
        json_object_del(provider->kept, name);
        if (claims[i].why && json_object_set_new(provider->kept, name, json_string(claims[i].why)))
            return dk_fail_memory();
        if (claims[i].wanted)
            DK_TRY(dk_note_gains(provider->gains, view, &view->nodes[i]));
        provider->leaks |= claims[i].leaks;
        provider->multiplies += claims[i].multiplies;
        provider->claimed_multiplies += claims[i].partition == DK_NONE ? 0 : claims[i].multiplies;
        provider->wanted_multiplies += claims[i].wanted ? claims[i].multiplies : 0;
    }
    return note_kept_branches(provider);
}

static bool has_node(const dk_view *view, const char *name) {
    for (const dk_view_node *node = view->nodes; node < view->nodes + view->node_count; node++) {
        bool found = dk_names_node(name, node);
        for (size_t i = 0; i < node->body_count; i++)
            found |= has_node(&node->bodies[i], name);
        if (found)
            return true;
    }
    return false;
}

static dk_status check_kept_names(const dk_options *options, const dk_view *view) {
    for (size_t i = 0; i < options->keep.count; i++)
        if (!has_node(view, options->keep.items[i]))
            return dk_fail(DK_ERR_USAGE, "the option keep has %.200s, which names no node",
                           options->keep.items[i]);
    return DK_OK;
}

static dk_status claim(dk_provider *provider, dk_view *view, OrtEpGraphSupportInfo *to) {
    dk_resources *resources = &provider->resources;
    dk_claim_node *claims = NULL;
    DK_TRY(dk_arena_take(&view->arena, (size_t)view->node_count, sizeof *claims, &claims));
    dk_find_secret_shapes(view);
    dk_branches_recall_magnified(provider, view);
    dk_find_sensitive_values(view);
    if (!view->is_body)
        dk_branches_judge(provider, view);
    DK_TRY(dk_claim(view, resources->options, &resources->workers, claims));
    bool any = false;
    for (int i = 0; i < view->node_count; i++)
        any |= claims[i].wanted && !view->is_branch;
    for (const dk_fused_node *node = provider->nodes; node; node = node->next)
        any |= node->partition.offloads;
    /* Who answers can change the scheme, and what is worth offloading. */
    if (any && !resources->pool) {
        DK_TRY(dk_resources_start(resources));
        DK_TRY(dk_claim(view, resources->options, &resources->workers, claims));
    }
    DK_TRY(take_notes(provider, view, claims));
    return hand_over(view, claims, to);
}

/* So that dk_provider_compile is called. */
static void claim_any_node(const dk_view *view, OrtEpGraphSupportInfo *to) {
    for (const dk_view_node *node = view->nodes; node < view->nodes + view->node_count; node++)
        if (node->handle && !node->taken && !node->body_count) {
            (void)!dk_from_ort(
                dk_ort->GetEpApi()->EpGraphSupportInfo_AddNodesToFuse(to, &node->handle, 1, NULL));
            return;
        }
}

void dk_provider_claim(dk_provider *provider, const OrtGraph *graph,
                       OrtEpGraphSupportInfo *claims) {
    const dk_times began = dk_times_now();
    dk_view view;
    dk_status status = dk_view_read(graph, &view);
    /* A graph is shown once before its functions are inlined, so this failure may yet pass. */
    if (status == DK_OK && provider->failure.status == DK_OK && !view.is_body)
        dk_failure_keep(&provider->unknown_name,
                        check_kept_names(provider->resources.options, &view));
    if (status == DK_OK && dk_provider_check(provider) == DK_OK)
        status = claim(provider, &view, claims);
    if (status != DK_OK && provider->failure.status == DK_OK)
        dk_failure_keep(&provider->failure, status);
    if (dk_provider_check(provider) != DK_OK && !view.is_body)
        claim_any_node(&view, claims);
    dk_view_release(&view);
    dk_times_add(&provider->setup, began);
}

/* ---- Compiling ---- */

static int flags_of(const dk_provider *provider, const char *value) {
    return (int)json_integer_value(json_object_get(provider->claims, value));
}

static dk_status find_places(const OrtNode *fused, bool inputs, dk_model *model, size_t **places) {
    const dk_ports *ports = inputs ? &model->inputs : &model->outputs;
    size_t count = 0;
    DK_TRY_ORT((inputs ? dk_ort->Node_GetNumInputs : dk_ort->Node_GetNumOutputs)(fused, &count));
    const OrtValueInfo **infos = NULL;
    DK_TRY(dk_arena_take(&model->arena, count, sizeof(OrtValueInfo *), &infos));
    DK_TRY(dk_arena_take(&model->arena, ports->count, sizeof **places, places));
    DK_TRY_ORT((inputs ? dk_ort->Node_GetInputs : dk_ort->Node_GetOutputs)(fused, infos, count));
    for (size_t i = 0; i < ports->count; i++) {
        const char *name = "";
        size_t place = 0;
        while (place < count && strcmp(name, ports->list[i].name) != 0)
            DK_TRY_ORT(dk_ort->GetValueInfoName(infos[place++], &name));
        if (strcmp(name, ports->list[i].name) != 0)
            return dk_fail(DK_ERR_SYSTEM, "ONNX Runtime's fused node lacks '%.100s'",
                           ports->list[i].name);
        (*places)[i] = place - 1;
    }
    return DK_OK;
}

static dk_status describe_ports(const dk_provider *provider, const dk_view *view,
                                dk_fused_node *node) {
    dk_partition *partition = &node->partition;
    dk_model *model = partition->model;
    dk_arena *arena = &model->arena;
    DK_TRY(dk_arena_take(arena, model->inputs.count, sizeof(dk_port), &partition->declared));
    DK_TRY(dk_arena_take(arena, model->inputs.count, sizeof *node->inputs, &node->inputs));
    DK_TRY(dk_arena_take(arena, model->outputs.count, sizeof(dk_type), &partition->output_types));
    DK_TRY(dk_arena_take(arena, model->outputs.count, sizeof(void *), &node->outputs));
    for (size_t i = 0; i < model->inputs.count; i++) {
        dk_port *port = &partition->declared[i];
        *port = view->values[dk_view_find(view, model->inputs.list[i].name)].port;
        port->name = model->inputs.list[i].name;
        node->magnifies |= (flags_of(provider, port->name) & MAGNIFIED) != 0;
        for (int axis = 0; axis < port->shape.rank; axis++)
            DK_TRY(dk_arena_text(arena, &port->axis_names[axis], "%s",
                                 dk_onnx_text(port->axis_names[axis])));
    }
    partition->batched = flags_of(provider, model->inputs.list->name) & BATCHED;
    partition->feeds_a_layer = true;
    for (size_t i = 0; i < model->outputs.count; i++) {
        const char *name = model->outputs.list[i].name;
        partition->output_types[i] = view->values[dk_view_find(view, name)].port.type;
        partition->feeds_a_layer &= (flags_of(provider, name) & FEEDS_A_LAYER) != 0;
    }
    return DK_OK;
}

/* The names of the nodes whose result has the flag. */
static dk_status list_nodes(const dk_provider *provider, const dk_view *view, int flag,
                            dk_arena *arena, dk_text_list *names) {
    DK_TRY(dk_arena_take(arena, (size_t)view->node_count, sizeof(char *), &names->items));
    for (const dk_view_node *at = view->nodes; at < view->nodes + view->node_count; at++)
        if (flags_of(provider, dk_view_output(view, at, 0)->port.name) & flag)
            DK_TRY(
                dk_arena_text(arena, (const char **)&names->items[names->count++], "%s", at->name));
    return DK_OK;
}

static dk_status describe(const dk_provider *provider, const dk_view *view, const OrtNode *fused,
                          dk_fused_node *node) {
    dk_partition *partition = &node->partition;
    dk_arena *arena = &partition->model->arena;
    const char *name = NULL;
    DK_TRY_ORT(dk_ort->Node_GetName(fused, &name));
    DK_TRY(dk_arena_text(arena, &node->name, "%s", name));
    node->body = provider->body;
    partition->in_branch = provider->in_branch;
    partition->offloads = !provider->in_branch;
    for (const dk_view_node *at = view->nodes; at < view->nodes + view->node_count; at++)
        partition->convolves |= dk_view_is(at, "Conv ConvTranspose");
    DK_TRY(list_nodes(provider, view, ENDS_MODEL, arena, &partition->last_layers));
    DK_TRY(list_nodes(provider, view, WANTED, arena, &node->layers));
    DK_TRY(dk_recall_gains(provider->gains, view, arena, &partition->gains));
    return describe_ports(provider, view, node);
}

/* If shapes are known but for the batch, workers get the weights now rather than in the first run.
 * Declared shapes can be wrong, so it is no error if they do not fit. */
static dk_status prepare_ahead(dk_provider *provider, dk_partition *partition) {
    const size_t count = partition->model->inputs.count;
    DK_AUTO_FREE dk_named_tensor *inputs = dk_alloc(count, sizeof *inputs);
    if (!inputs)
        return dk_fail_memory();
    for (size_t i = 0; i < count; i++) {
        const dk_port *port = &partition->declared[i];
        inputs[i] = (dk_named_tensor){port->name, DK_TYPE_FLOAT32, port->shape, NULL};
        if (partition->batched && port->shape.dims[0] < 0)
            inputs[i].shape.dims[0] = 1;
        if (!dk_shape_is_valid(&inputs[i].shape) || !dk_shape_elements(&inputs[i].shape))
            return DK_OK;
    }
    const dk_status status = dk_plan_make(partition, &provider->resources, inputs);
    return status == DK_ERR_INPUT ? DK_OK : status;
}

static dk_status compile(dk_provider *provider, dk_view *view, const OrtNode *fused,
                         dk_fused_node *node) {
    int *all = NULL;
    DK_TRY(dk_arena_take(&view->arena, (size_t)view->node_count, sizeof *all, &all));
    for (int i = 0; i < view->node_count; i++)
        all[i] = i;
    const dk_selection whole = {all,
                                view->outputs,
                                (size_t)view->node_count,
                                view->output_count,
                                &provider->matrices,
                                provider->in_branch};
    DK_TRY(dk_submodel_make(view, whole, &node->partition.model));
    DK_TRY(find_places(fused, true, node->partition.model, &node->input_places));
    DK_TRY(find_places(fused, false, node->partition.model, &node->output_places));
    DK_TRY(describe(provider, view, fused, node));
    return node->partition.offloads ? prepare_ahead(provider, &node->partition) : DK_OK;
}

dk_status dk_provider_compile(dk_provider *provider, const OrtGraph *graph, const OrtNode *fused,
                              OrtNodeComputeInfo **made) {
    DK_TRY(dk_provider_check(provider));
    const dk_times began = dk_times_now();
    dk_fused_node *node = NULL;
    DK_TRY(dk_fused_node_add(provider, &node));
    dk_view view;
    dk_status status = dk_view_read(graph, &view);
    if (status == DK_OK)
        status = compile(provider, &view, fused, node);
    dk_view_release(&view);
    dk_times_add(&provider->setup, began);
    *made = status == DK_OK ? &node->base : NULL;
    return status;
}
