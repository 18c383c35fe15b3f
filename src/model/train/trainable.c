/* Lowers an editable model, and takes the draft through the stages of train/binder.h. */
#include "model/trainable.h"

#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "model/fuse/epilogue.h"
#include "model/lower/lowering.h"
#include "model/train/binder.h"

#define MOST_WRITTEN_BYTES (((size_t)1 << 31) - ((size_t)1 << 26)) /* with room for metadata */

/* ---- Dropout, which inference lowers to nothing ---- */

static dk_status emit_dropout(dk_lowering *lowering, float ratio, dk_tensor *tensor) {
    if (tensor->data)
        return DK_OK;
    int input = DK_NO_VALUE;
    const dk_order order = dk_stored_order(lowering, tensor);
    dk_draft_step step = {.node = {DK_OP_ACTIVATION, .onnx_type = "Dropout", .inputs = &input,
                                   .input_count = 1, .activation = {DK_ACT_NONE, ratio, 0}}};
    DK_TRY(dk_store(lowering, tensor, order, &input));
    return dk_emit(lowering, &step, order, tensor);
}

static dk_status lower_dropout(dk_lowering *lowering) {
    float ratio = 0.5F;
    DK_TRY(dk_float_argument(lowering, "ratio", 1, &ratio));
    if (!(ratio >= 0 && ratio < 1))
        return dk_fail(DK_ERR_INPUT, "its ratio, %g, is not in [0, 1)", ratio);
    *dk_result(lowering, 0) = *dk_operand(lowering, 0);
    return emit_dropout(lowering, ratio, dk_result(lowering, 0));
}

static dk_status lower_dropout_and_head(dk_lowering *lowering) {
    dk_tensor *input = &lowering->tensors[lowering->call->inputs[0]];
    const dk_tensor undropped = *input;
    DK_TRY(emit_dropout(lowering, 0, input));
    DK_TRY(dk_operator_find(lowering->call->node)->lower(lowering));
    *input = undropped;
    return DK_OK;
}

static dk_status enable_dropout(dk_model *editable, bool wanted) {
    static const dk_operator dropout = {"Dropout", lower_dropout, 1, DK_DATA_FIRST, 0};
    for (int i = 0; i < editable->call_count; i++)
        if (dk_node_is(editable->calls[i].node, "Dropout")) {
            editable->calls[i].definition = &dropout;
            wanted = false;
        }
    const dk_resolved_node *head = dk_find_head(editable);
    if (!wanted || !head)
        return DK_OK;
    dk_operator *both = NULL;
    DK_TRY(dk_arena_take(&editable->arena, 1, sizeof *both, &both));
    *both = *head->definition;
    both->lower = lower_dropout_and_head;
    editable->calls[head - editable->calls].definition = both;
    return DK_OK;
}

/* ---- The graph ---- */

/* A linear layer takes a clip and a max pool. A batch norm takes a residual and a clip. */
static bool takes_in_training(const dk_draft_step *head, const dk_node *follower, int residual) {
    const bool linear = head->node.op == DK_OP_LINEAR;
    if (follower->op == DK_OP_ACTIVATION)
        return (linear || head->trains_as_norm) && follower->activation.kind == DK_ACT_CLIP;
    if (follower->op == DK_OP_POOL)
        return linear && follower->pool.channels == (size_t)head->node.linear.conv.out_c;
    return head->trains_as_norm && residual != head->node.inputs[0];
}

/* Here a matrix product takes just a residual, since an adapter must add to it before any clip. */
static bool takes_with_adapters(const dk_draft_step *head, const dk_node *follower, int residual) {
    if (head->node.op != DK_OP_LINEAR || dk_node_is(head->origin, "Conv"))
        return takes_in_training(head, follower, residual);
    return residual != DK_NO_VALUE && residual != head->node.inputs[0];
}

static bool needs_extensions(const dk_draft *draft) {
    for (int i = 0; i < draft->step_count; i++)
        if (!draft->steps[i].removed && draft->steps[i].inference_only)
            return true;
    return false;
}

/* A language model's head has a row for each entry of its largest table. */
static void find_vocabulary(dk_trainable *model) {
    const dk_parameter *table = NULL;
    for (const dk_parameter *p = model->parameters; p < model->parameters + model->parameter_count;
         p++)
        if (p->is_table && (!table || p->count > table->count))
            table = p;
    const dk_parameter *head =
        model->head == DK_NO_PARAMETER ? NULL : &model->parameters[model->head];
    if (!table || !head || table->count != head->count || table->fan_in != head->fan_in)
        return;
    model->vocabulary = (int)(table - model->parameters);
    model->tied = memcmp(table->values, head->values, table->count * sizeof(float)) == 0;
}

static dk_status bind_all(dk_binder *b) {
    dk_trainable *model = b->model;
    model->head = model->vocabulary = DK_NO_PARAMETER;
    dk_draft_prune(&b->draft);
    b->extended = b->request->for_adapters || needs_extensions(&b->draft);
    if (b->extended)
        DK_TRY(dk_train_match_patterns(&b->draft));
    DK_TRY(dk_bind_steps(b));
    if (!b->request->classes)
        find_vocabulary(model);
    if (b->extended)
        DK_TRY(dk_train_fold(b));
    if (b->extended && !b->request->for_adapters)
        DK_TRY(dk_bind_moved(b));
    dk_mark_epilogues(&b->draft,
                      &(dk_epilogue_rules){b->extended ? takes_with_adapters : takes_in_training,
                                           .earlier_head_wins = true});
    DK_TRY(dk_draft_finish(&b->draft, &model->graph));
    const dk_graph *graph = model->graph;
    DK_TRY(dk_arena_take(&b->editable->arena, (size_t)graph->node_count, sizeof(dk_learner),
                         &model->learners));
    for (int i = 0, step = 0; i < graph->node_count; i++) {
        const bool is_step = graph->nodes[i].op != DK_OP_RESHAPE;
        while (is_step && b->draft.steps[step].removed)
            step++;
        model->learners[i] = is_step ? b->learners[step++] : dk_plain_learner();
    }
    return DK_OK;
}

dk_status dk_train_lower(const dk_binder *b, dk_draft *draft) {
    const dk_trainable_request *request = b->request;
    return request->inputs ? dk_draft_lower_named_samples(b->editable, request->inputs, draft)
                           : dk_draft_lower_samples(b->editable, request->sample, draft);
}

static dk_status build(dk_binder *b) {
    const dk_trainable_request *request = b->request;
    if (request->model->lean)
        return dk_fail(DK_ERR_USAGE, "a lean model cannot be trained; open it with dk_model_open");
    DK_TRY(dk_editable_make(request->model, request->classes, b->editable));
    if (onnx__model_proto__get_packed_size(b->editable->proto) > MOST_WRITTEN_BYTES)
        return dk_fail(DK_ERR_INPUT, "the trained model would not fit one ONNX file of 2 GiB");
    DK_TRY(enable_dropout(b->editable, request->dropout > 0));
    const dk_status status = dk_train_lower(b, &b->draft);
    if (status != DK_OK)
        return request->classes
                   ? dk_fail_in(status, "with a head for %zu classes", request->classes)
                   : status;
    DK_TRY(bind_all(b));
    b->model->bytes = request->model->arena.bytes + b->model->graph->constant_bytes;
    return DK_OK;
}

dk_status dk_trainable_build(const dk_trainable_request *request, dk_trainable **trainable) {
    dk_trainable *model = *trainable = calloc(1, sizeof *model);
    if (model)
        model->source = calloc(1, sizeof *model->source);
    dk_binder b = {.request = request, .model = model};
    b.editable = model && model->source ? &model->source->editable : NULL;
    const dk_status status = b.editable ? build(&b) : dk_fail_memory();
    dk_draft_free(&b.draft);
    if (status == DK_OK)
        return DK_OK;
    dk_trainable_free(model);
    *trainable = NULL;
    return request->model->path ? dk_fail_in(status, "%s", request->model->path) : status;
}

void dk_trainable_free(dk_trainable *trainable) {
    if (!trainable)
        return;
    for (size_t i = 0; i < trainable->parameter_count; i++)
        explicit_bzero(trainable->parameters[i].values,
                       trainable->parameters[i].count * sizeof(float));
    dk_graph_free(trainable->graph);
    if (trainable->source)
        dk_arena_free(&trainable->source->editable.arena);
    free(trainable->source);
    free(trainable);
}
