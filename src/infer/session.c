/* Setting a session up and taking it down. */
#include "infer/session.h"

#include "base/clock.h"
#include "base/memory.h"
#include "model/ports.h"

#define MOST_PAD_BYTES ((size_t)4 << 30)
#define MOST_PADS ((size_t)1 << 17) /* whose keys and tickets stay in trusted memory */
#define PADS_BETWEEN_CANCELS 8

static dk_status take_options(dk_session *session, const dk_options *options) {
    DK_TRY(dk_options_copy(options, &session->options));
    sem_init(&session->cores, 0, (unsigned)session->options->threads);
    return dk_worker_list_make(session->options, &session->worker_list);
}

static dk_status draft(dk_session *session, const dk_shape *sample, bool in_order) {
    const dk_options *options = session->options;
    DK_TRY(dk_graph_build(session->model, sample, &session->graph));
    return dk_schedule_make(session->graph, options, &session->worker_list,
                            in_order || options->record, &session->schedule);
}

dk_status dk_session_close_on_failure(dk_status status, dk_session **session) {
    if (status == DK_OK)
        return DK_OK;
    dk_failure failure;
    dk_failure_keep(&failure, status);
    dk_session_close(*session);
    *session = NULL;
    (void)!dk_failure_raise(&failure);
    return status;
}

static dk_status create(const dk_model *model, const dk_options *options, dk_session **session) {
    if (session)
        *session = NULL;
    if (!model || !session)
        return dk_fail(DK_ERR_USAGE, "a session needs a model, and a place to be returned in");
    *session = calloc(1, sizeof **session);
    if (!*session)
        return dk_fail_memory();
    (*session)->owner = dk_this_process();
    (*session)->model = model;
    dk_session_release_graph(*session);
    return dk_session_close_on_failure(take_options(*session, options), session);
}

dk_status dk_session_draft(const dk_model *model, const dk_options *options, const dk_shape *sample,
                           bool in_order, dk_session **session) {
    DK_TRY(create(model, options, session));
    return dk_session_close_on_failure(draft(*session, sample, in_order), session);
}

dk_status dk_session_draft_tensors(const dk_model *model, const dk_options *options,
                                   dk_session **session) {
    dk_forbid_core_dumps();
    DK_TRY(create(model, options, session));
    (*session)->takes_tensors = true;
    return dk_session_close_on_failure(dk_model_check_ports(model), session);
}

dk_status dk_session_open_tapped(const dk_model *model, const dk_options *options,
                                 const dk_shape *sample, dk_tap_fn *tap, void *user,
                                 dk_session **session) {
    const dk_times began = dk_times_now();
    dk_forbid_core_dumps();
    DK_TRY(dk_session_draft(model, options, sample, tap, session));
    DK_TRY(dk_session_close_on_failure(dk_session_prepare_graph(*session, tap, user), session));
    dk_times_add(&(*session)->setup, began);
    return DK_OK;
}

dk_status dk_session_open(const dk_model *model, const dk_options *options, const dk_shape *sample,
                          dk_session **session) {
    return dk_session_open_tapped(model, options, sample, NULL, NULL, session);
}

void dk_session_close(dk_session *session) {
    /* A forked copy must not stop its parent's workers. */
    if (!session || dk_is_forked_copy(session->owner))
        return;
    for (size_t i = 0; i < session->context_count; i++)
        dk_offloader_release(&session->contexts[i].offloader);
    dk_pool_close(session->pool);
    dk_session_release_graph(session);
    free(session->contexts);
    if (session->shared)
        session->worker_list.policy.scheme->close(session->shared);
    dk_worker_list_release(&session->worker_list);
    if (session->options)
        sem_destroy(&session->cores);
    dk_options_free(session->options);
    free(session);
}

dk_shape dk_session_output_shape(const dk_session *session) {
    return session && !session->takes_tensors ? session->graph->output_sample
                                              : (dk_shape){.rank = -1};
}

void dk_session_cancel(dk_session *session) {
    if (session)
        atomic_store(&session->cancelled, true);
}

dk_status dk_session_enter(dk_session *session) {
    if (!session)
        return dk_fail(DK_ERR_USAGE, "there is no session; open one first");
    DK_TRY(dk_refuse_forked_copy(session->owner));
    if (atomic_load(&session->cancelled))
        return dk_fail(DK_ERR_CANCELLED, "cancelled");
    if (atomic_exchange(&session->busy, true))
        return dk_fail(DK_ERR_USAGE, "this session is already running; wait, or open another");
    /* Again for each run, since a change of user makes a process dumpable. */
    dk_forbid_core_dumps();
    return DK_OK;
}

double dk_session_pad_seconds(const dk_session *session) {
    double seconds = 0;
    for (int i = 0; session->shared && i < session->graph->node_count; i++) {
        const dk_blind_layer *layer = dk_layer_stocked(&session->layers[i]);
        if (layer)
            seconds += layer->policy.scheme->stocking_seconds(layer);
    }
    return seconds;
}

static size_t most_samples_in_stock(const dk_session *session) {
    size_t bytes = 1;
    size_t pads = 1;
    for (int i = 0; i < session->graph->node_count; i++) {
        const dk_linear_params *linear = &session->graph->nodes[i].linear;
        if (dk_layer_stocked(&session->layers[i])) {
            bytes += linear->items * dk_conv_outputs(&linear->conv) * sizeof(uint32_t);
            pads += linear->items;
        }
    }
    return DK_MIN(MOST_PAD_BYTES / bytes, MOST_PADS / pads);
}

static dk_status stock_pads(dk_session *session, size_t samples) {
    samples = DK_MIN(samples, most_samples_in_stock(session));
    for (int i = 0; i < session->graph->node_count; i++) {
        const dk_blind_layer *layer = dk_layer_stocked(&session->layers[i]);
        for (size_t stocked = 0; layer && stocked < samples;) {
            if (atomic_load(&session->cancelled))
                return dk_fail(DK_ERR_CANCELLED, "cancelled");
            stocked = DK_MIN(stocked + PADS_BETWEEN_CANCELS, samples);
            DK_TRY(layer->policy.scheme->stock(layer,
                                               stocked * session->graph->nodes[i].linear.items));
        }
    }
    return DK_OK;
}

dk_status dk_session_prepare(dk_session *session, size_t samples) {
    DK_TRY(dk_session_enter(session));
    const dk_times began = dk_times_now();
    const dk_status status = stock_pads(session, samples);
    dk_times_add(&session->preparing, began);
    atomic_store(&session->busy, false);
    return status;
}
