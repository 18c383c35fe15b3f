/* Prepares a session for its graph, and for another when the shapes of its inputs change. Workers
 * and the weights that they hold outlast such a change. */
#include <string.h>

#include "base/memory.h"
#include "infer/inherit.h"
#include "infer/session.h"
#include "linear/cost.h"
#include "model/ports.h"

/* What links can carry at least when shapes may grow. Memory is taken only as it is used. */
#define ROOMY_LINK_BYTES ((size_t)64 << 20)

static bool pool_suffices(const dk_session *session, const dk_schedule *schedule) {
    const dk_link_capacity has = session->contexts[0].offloader.capacity;
    return session->pool && schedule->contexts <= session->pool_contexts &&
           schedule->least_capacity.request_bytes <= has.request_bytes &&
           schedule->least_capacity.reply_bytes <= has.reply_bytes;
}

static dk_status open_pool(dk_session *session, dk_tap_fn *tap, void *user) {
    dk_link_capacity capacity = session->schedule.capacity;
    if (session->takes_tensors && !session->options->trusted_memory) {
        capacity.request_bytes = DK_MAX(capacity.request_bytes, ROOMY_LINK_BYTES);
        capacity.reply_bytes = DK_MAX(capacity.reply_bytes, ROOMY_LINK_BYTES);
    }
    const dk_policy *policy = &session->worker_list.policy;
    const dk_scheme_setup setup = dk_scheme_setup_for(session->options);
    if (policy->scheme->open && !session->shared)
        DK_TRY(policy->scheme->open(&setup, &session->shared));
    dk_pool_close(session->pool);
    session->pool = NULL;
    session->pool_contexts = 0;
    DK_TRY(dk_pool_open(session->options, &session->worker_list, session->schedule.contexts,
                        capacity, &session->cancelled, &session->pool));
    for (size_t i = 0; i < session->schedule.contexts; i++) {
        dk_offloader *offloader = &session->contexts[i].offloader;
        const dk_traffic so_far = offloader->traffic;
        dk_offloader_release(offloader);
        *offloader = (dk_offloader){.pool = session->pool,
                                    .context = i,
                                    .capacity = capacity,
                                    .cores = &session->cores,
                                    .tap = tap,
                                    .tap_user = user,
                                    .traffic = so_far};
        DK_TRY(dk_offloader_init(offloader));
    }
    session->pool_contexts = session->schedule.contexts;
    return DK_OK;
}

/* Workers can turn out to be fewer domains than their names said, or to have no link folder. The
 * first graph is then planned again, before any share or weight has been sent. */
static dk_status reach_workers(dk_session *session, dk_tap_fn *tap, void *user) {
    dk_worker_list *workers = &session->worker_list;
    const bool planned_for_tls = workers->over_tls;
    const dk_status status = open_pool(session, tap, user);
    const bool changed =
        !session->graphs_prepared &&
        (status == DK_OK ? workers->over_tls != planned_for_tls
                         : status == DK_ERR_PRIVACY && dk_worker_list_fall_back(workers));
    if (!changed)
        return status;
    dk_schedule_release(&session->schedule);
    DK_TRY(dk_schedule_make(session->graph, session->options, workers,
                            tap || session->options->record, &session->schedule));
    if (!session->schedule.offloaded_layers)
        dk_notify_nothing_offloaded(session->options);
    return session->schedule.offloaded_layers && !pool_suffices(session, &session->schedule)
               ? open_pool(session, tap, user)
               : DK_OK;
}

static dk_status prepare_contexts(dk_session *session, dk_tap_fn *tap, void *user) {
    const dk_schedule *schedule = &session->schedule;
    session->layers = calloc((size_t)session->graph->node_count + 1, sizeof(dk_layer));
    if (!session->contexts) {
        const size_t most = 2 * session->options->threads;
        session->contexts = calloc(most, sizeof(dk_context));
        session->context_count = session->contexts ? most : 0;
        if (!schedule->offloaded_layers)
            dk_notify_nothing_offloaded(session->options);
    }
    if (!session->layers || !session->contexts)
        return dk_fail_memory();
    if (schedule->offloaded_layers && !pool_suffices(session, &session->schedule))
        DK_TRY(reach_workers(session, tap, user));
    for (size_t i = 0; i < schedule->contexts; i++)
        DK_TRY(dk_context_init(&session->contexts[i], schedule, session->layers, session->options));
    return DK_OK;
}

static void tell_of_exact_outputs(const dk_session *session) {
    const dk_policy *policy = &session->worker_list.policy;
    bool exposed = false;
    for (int i = 0; i < session->graph->node_count; i++)
        exposed |=
            session->schedule.steps[i].place == DK_PLACE_WORKERS && session->schedule.steps[i].last;
    if (exposed && policy->scheme->shares_secrets && !policy->one_owner)
        dk_notify(session->options,
                  "the last layer is offloaded, so keep raw outputs from whoever runs the workers: "
                  "with them, the shares give the inputs away; --one-owner says that you do");
}

/* Prepares the layers that are still empty. */
static dk_status prepare_layers(dk_session *session) {
    DK_AUTO_FREE bool *taken = dk_alloc(DK_MAX_LAYERS, sizeof *taken);
    if (!taken)
        return dk_fail_memory();
    memset(taken, 0, DK_MAX_LAYERS);
    if (session->graphs_prepared == 0)
        tell_of_exact_outputs(session);
    for (int i = 0; i < session->graph->node_count; i++)
        for (size_t j = 0; j < session->layers[i].offloaded.tile_count; j++)
            taken[session->layers[i].offloaded.tiles[j].offer.handle] = true;
    dk_linear_setup setup = {.options = session->options,
                             .policy = &session->worker_list.policy,
                             .offloader = &session->contexts[0].offloader,
                             .shared = session->shared,
                             .taken_handles = taken,
                             .version = session->graphs_prepared++};
    for (int i = 0; i < session->graph->node_count; i++)
        if (session->graph->nodes[i].op == DK_OP_LINEAR && dk_layer_is_empty(&session->layers[i]))
            DK_TRY(dk_layer_init(&session->layers[i], &session->schedule.steps[i], &setup));
    return DK_OK;
}

dk_status dk_session_prepare_graph(dk_session *session, dk_tap_fn *tap, void *user) {
    DK_TRY(prepare_contexts(session, tap, user));
    return prepare_layers(session);
}

typedef struct prepared_graph {
    dk_graph *graph;
    dk_schedule schedule;
    dk_layer *layers;
} prepared_graph;

static prepared_graph take_prepared(dk_session *session) {
    static dk_graph nothing;
    for (size_t i = 0; i < session->context_count; i++)
        dk_context_release(&session->contexts[i]);
    const prepared_graph taken = {session->graph, session->schedule, session->layers};
    session->graph = &nothing;
    session->schedule = (dk_schedule){0};
    session->layers = NULL;
    return taken;
}

static void release_prepared(prepared_graph *f) {
    for (int i = 0; f->layers && i < f->graph->node_count; i++)
        dk_layer_release(&f->layers[i]);
    free(f->layers);
    dk_schedule_release(&f->schedule);
    dk_graph_free(f->graph);
}

void dk_session_release_graph(dk_session *session) {
    prepared_graph taken = take_prepared(session);
    release_prepared(&taken);
}

/* Workers see sizes and weights, which must not depend on any input's values. */
static dk_status refuse_offloading_with_settings(const dk_model *model,
                                                 const dk_schedule *schedule) {
    const char *setting = dk_model_first_setting(model);
    if (!setting || !schedule->offloaded_layers)
        return DK_OK;
    return dk_fail(DK_ERR_PRIVACY,
                   "the input '%.100s' sets a shape, weights or another parameter, which workers "
                   "would see; make it an initializer of the model, or use --scheme trusted",
                   setting);
}

static bool has_free_lengths(const dk_model *model) {
    size_t count = 0;
    const dk_port *inputs = dk_model_inputs(model, &count);
    bool found = false;
    for (size_t i = 0; i < count; i++) {
        found |= inputs[i].shape.rank < 0;
        for (int axis = 1; axis < inputs[i].shape.rank; axis++)
            found |= inputs[i].shape.dims[axis] < 0;
    }
    return found;
}

dk_status dk_session_plan_tensors(dk_session *session, const dk_named_tensor *inputs,
                                  dk_graph **graph, dk_schedule *schedule) {
    DK_TRY(dk_graph_build_for_tensors(session->model, inputs, graph));
    (*graph)->lengths_vary = has_free_lengths(session->model);
    DK_TRY(dk_schedule_make(*graph, session->options, &session->worker_list,
                            session->options->record, schedule));
    return refuse_offloading_with_settings(session->model, schedule);
}

dk_status dk_session_reshape(dk_session *session, const dk_named_tensor *inputs) {
    prepared_graph next = {0};
    dk_status status = dk_session_plan_tensors(session, inputs, &next.graph, &next.schedule);
    if (status != DK_OK) {
        release_prepared(&next);
        return status;
    }
    return dk_session_adopt(session, next.graph, &next.schedule);
}

bool dk_session_keeps_workers(const dk_session *session, const dk_schedule *schedule) {
    return schedule->offloaded_layers == session->schedule.offloaded_layers &&
           (!schedule->offloaded_layers || pool_suffices(session, schedule)) &&
           dk_inherits_offloaded(schedule, &session->worker_list.policy, &session->schedule,
                                 session->layers);
}

dk_status dk_session_adopt(dk_session *session, dk_graph *graph, const dk_schedule *schedule) {
    prepared_graph old = take_prepared(session);
    session->graph = graph;
    session->schedule = *schedule;
    /* A new pool may number its domains anew, and none may get a second share of one sharing. */
    const bool reshare = session->worker_list.policy.hidden_weights &&
                         !(session->pool && pool_suffices(session, &session->schedule));
    dk_status status = prepare_contexts(session, NULL, NULL);
    if (status == DK_OK && !reshare)
        dk_inherit_layers(&session->schedule, &session->worker_list.policy, session->layers,
                          &old.schedule, old.layers);
    release_prepared(&old);
    if (status == DK_OK)
        status = prepare_layers(session);
    if (status != DK_OK)
        dk_session_release_graph(session);
    else if (schedule->offloaded_layers)
        session->last_offloaded_share = schedule->offloaded_multiplies / schedule->multiplies;
    return status;
}
