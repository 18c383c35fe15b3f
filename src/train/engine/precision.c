/* What an engine tells the user of results that it had to recompute. */
#include "train/engine/state.h"

void dk_engine_set_mode(dk_engine *engine, dk_engine_mode mode) {
    engine->mode = mode;
}

static void note(dk_engine *engine, const char *node) {
    const char *none = NULL;
    atomic_compare_exchange_strong(&engine->imprecise, &none, node);
}

void dk_engine_note_recomputing(dk_engine *engine, const dk_engine_context *context, size_t before,
                                const char *layer) {
    if (context->offloader.traffic.recomputed > before)
        note(engine, layer);
}

void dk_engine_note_magnifier(dk_engine *engine, const char *node) {
    note(engine, node);
    if (!engine->told_of_magnifier && !engine->config.options->imprecise_fails)
        dk_notify(engine->config.options,
                  "%s magnifies the rounding of earlier layers, so the trusted side recomputes "
                  "such steps whole; centring the data usually cures that",
                  node);
    engine->told_of_magnifier = true;
}

dk_status dk_engine_check_precision(const dk_engine *engine) {
    const char *node = atomic_load(&engine->imprecise);
    if (!node || !engine->config.options->imprecise_fails)
        return DK_OK;
    return dk_fail(DK_ERR_INPUT, DK_IMPRECISE_MESSAGE, node);
}
