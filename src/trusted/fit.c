/* Equips a session for its graph, and for another when the shapes of its inputs change. Workers and
 * the weights that they hold outlast such a change. */
#include <string.h>

#include "base/memory.h"
#include "model/ports.h"
#include "trusted/session.h"

/* What links can carry at least when shapes may grow. Memory is taken only as it is used. */
#define ROOMY_LINK_BYTES ((size_t)64 << 20)

static bool pool_suffices(const dk_session *session) {
    const dk_schedule *schedule = &session->schedule;
    const dk_link_capacity has = session->lanes[0].offloader.capacity;
    return session->pool && schedule->lanes <= session->pool_lanes &&
           schedule->least_capacity.request_bytes <= has.request_bytes &&
           schedule->least_capacity.reply_bytes <= has.reply_bytes;
}

static dk_status open_pool(dk_session *session, dk_tap_fn *tap, void *user) {
    dk_link_capacity capacity = session->schedule.capacity;
    if (session->takes_tensors && !session->options->trusted_memory) {
        capacity.request_bytes = DK_MAX(capacity.request_bytes, ROOMY_LINK_BYTES);
        capacity.reply_bytes = DK_MAX(capacity.reply_bytes, ROOMY_LINK_BYTES);
    }
    if (session->roster.policy.scheme == DK_SCHEME_SLALOM && !session->vault)
        DK_TRY(dk_vault_open(session->options->scratch, &session->vault));
    dk_pool_close(session->pool);
    session->pool = NULL;
    session->pool_lanes = 0;
    DK_TRY(dk_pool_open(session->options, &session->roster, session->schedule.lanes, capacity,
                        &session->cancelled, &session->pool));
    for (size_t i = 0; i < session->schedule.lanes; i++) {
        dk_offloader *offloader = &session->lanes[i].offloader;
        const dk_traffic so_far = offloader->traffic;
        dk_offloader_release(offloader);
        *offloader = (dk_offloader){.pool = session->pool,
                                    .lane = i,
                                    .capacity = capacity,
                                    .cores = &session->cores,
                                    .tap = tap,
                                    .tap_user = user,
                                    .traffic = so_far};
        DK_TRY(dk_offloader_init(offloader));
    }
    session->pool_lanes = session->schedule.lanes;
    return DK_OK;
}

static dk_status equip_lanes(dk_session *session, dk_tap_fn *tap, void *user) {
    const dk_schedule *schedule = &session->schedule;
    session->layers = calloc((size_t)session->graph->node_count + 1, sizeof(dk_layer));
    if (!session->lanes) {
        const size_t most =
            session->takes_tensors ? 2 * session->options->threads : schedule->lanes;
        session->lanes = calloc(most, sizeof(dk_lane));
        session->lane_count = session->lanes ? most : 0;
        if (!schedule->offloaded_layers)
            dk_notify_nothing_offloaded(session->options);
    }
    if (!session->layers || !session->lanes)
        return dk_fail_memory();
    if (schedule->offloaded_layers && !pool_suffices(session))
        DK_TRY(open_pool(session, tap, user));
    for (size_t i = 0; i < schedule->lanes; i++)
        DK_TRY(dk_lane_init(&session->lanes[i], schedule, session->layers));
    return DK_OK;
}

/* Prepares the layers that are still empty. */
static dk_status equip_layers(dk_session *session) {
    DK_AUTO_FREE bool *taken = dk_alloc(DK_MAX_LAYERS, sizeof *taken);
    if (!taken)
        return dk_fail_memory();
    memset(taken, 0, DK_MAX_LAYERS);
    for (int i = 0; i < session->graph->node_count; i++)
        for (size_t j = 0; j < session->layers[i].tile_count; j++)
            taken[session->layers[i].tiles[j].offer.handle] = true;
    dk_layer_tools tools = {.policy = &session->roster.policy,
                            .offloader = &session->lanes[0].offloader,
                            .vault = session->vault,
                            .taken_handles = taken,
                            .edition = session->fittings++};
    for (int i = 0; i < session->graph->node_count; i++)
        if (session->graph->nodes[i].op == DK_OP_LINEAR && dk_layer_is_empty(&session->layers[i]))
            DK_TRY(dk_layer_init(&session->layers[i], &session->schedule.steps[i], &tools));
    return DK_OK;
}

dk_status dk_session_equip(dk_session *session, dk_tap_fn *tap, void *user) {
    DK_TRY(equip_lanes(session, tap, user));
    return equip_layers(session);
}

typedef struct fitting {
    dk_graph *graph;
    dk_schedule schedule;
    dk_layer *layers;
} fitting;

static fitting take_fitting(dk_session *session) {
    static dk_graph nothing;
    for (size_t i = 0; i < session->lane_count; i++)
        dk_lane_release(&session->lanes[i]);
    const fitting taken = {session->graph, session->schedule, session->layers};
    session->graph = &nothing;
    session->schedule = (dk_schedule){0};
    session->layers = NULL;
    return taken;
}

static void release_fitting(fitting *f) {
    for (int i = 0; f->layers && i < f->graph->node_count; i++)
        dk_layer_release(&f->layers[i]);
    free(f->layers);
    dk_schedule_release(&f->schedule);
    dk_graph_free(f->graph);
}

void dk_session_strip(dk_session *session) {
    fitting taken = take_fitting(session);
    release_fitting(&taken);
}

/* Layers mostly come in the same order as before, so each search starts after the last match. */
static void inherit_layers(dk_session *session, fitting *old) {
    const int count = old->layers ? old->graph->node_count : 0;
    for (int i = 0, at = 0; i < session->graph->node_count; i++) {
        const dk_step *step = &session->schedule.steps[i];
        for (int tried = 0; step->node->op == DK_OP_LINEAR && tried < count; tried++) {
            const dk_step *before = &old->schedule.steps[at];
            dk_layer *layer = &old->layers[at];
            at = (at + 1) % count;
            if (dk_layer_is_empty(layer) || before->place != step->place ||
                !dk_linear_same_product(before->node, step->node))
                continue;
            session->layers[i] = *layer;
            *layer = (dk_layer){0};
            dk_layer_attach(&session->layers[i], step->node);
            break;
        }
    }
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

dk_status dk_session_plan_tensors(dk_session *session, const dk_named_tensor *inputs,
                                  dk_graph **graph, dk_schedule *schedule) {
    DK_TRY(dk_graph_build_for_tensors(session->model, inputs, graph));
    DK_TRY(dk_schedule_make(*graph, session->options, &session->roster, session->options->record,
                            schedule));
    return refuse_offloading_with_settings(session->model, schedule);
}

dk_status dk_session_refit(dk_session *session, const dk_named_tensor *inputs) {
    fitting next = {0};
    dk_status status = dk_session_plan_tensors(session, inputs, &next.graph, &next.schedule);
    if (status != DK_OK) {
        release_fitting(&next);
        return status;
    }
    fitting old = take_fitting(session);
    session->graph = next.graph;
    session->schedule = next.schedule;
    /* A new pool may number its domains anew, and none may get a second share of one sharing. */
    const bool reshare =
        session->roster.policy.hidden_weights && !(session->pool && pool_suffices(session));
    status = equip_lanes(session, NULL, NULL);
    if (status == DK_OK && !reshare)
        inherit_layers(session, &old);
    release_fitting(&old);
    if (status == DK_OK)
        status = equip_layers(session);
    if (status != DK_OK)
        dk_session_strip(session);
    else if (next.schedule.offloaded_layers)
        session->last_offloaded_share =
            next.schedule.offloaded_multiplies / next.schedule.multiplies;
    return status;
}
