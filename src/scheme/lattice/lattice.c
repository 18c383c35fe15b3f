/* lattice: a share is x + e + a * s, a ring-LWE sample along the positions, whose image under the
 * layer costs one FFT for each output channel. docs/lattice.md explains it. */
#include "base/text.h"
#include "scheme/lattice/equations.h"
#include "scheme/lattice/pads.h"
#include "scheme/lattice/round.h"
#include "scheme/lattice/sampler.h"
#include "scheme/lattice/stock.h"
#include "scheme/schemes.h"

#define WEIGHT_NORM 12300

/* The errors of more terms could take over half of a patch's norm. */
#define MOST_TERMS ((size_t)1 << 22)

/* Only the last block of a round is partly empty. */
#define ROUND_CELLS 32768

/* Nanoseconds on a typical core, for each coefficient of a table and of the basis under it. */
#define TABLE_COEFFICIENT 8.0

static void describe(const dk_policy *policy, char *text, size_t capacity) {
    if (policy->training && !policy->keeps_trained) {
        dk_text_append(text, capacity,
                       "workers learn shapes and the weights at every step, and so each batch's "
                       "summed gradient, which can give its labels and inputs, wholly if the batch "
                       "is small; the shares add nothing if ring-LWE is hard and workers get no "
                       "checkpoint or trained model");
        return;
    }
    dk_text_append(text, capacity,
                   "workers learn only shapes and %sweights, even if all collude, as long as "
                   "ring-LWE is hard and they do not get exact outputs of an offloaded layer%s",
                   policy->training ? "the frozen " : "",
                   policy->training ? ", which a checkpoint or a briefly trained model can give"
                                    : "");
}

static int security_bits(const dk_ring *ring) {
    return dk_ring_security_bits(ring, DK_MODULUS, DK_ERROR_DEVIATION);
}

static dk_status validate(const dk_policy *policy) {
    (void)policy;
    for (const dk_ring *ring = dk_rings; ring < dk_rings + DK_RING_COUNT; ring++)
        if (!security_bits(ring))
            return dk_fail(DK_ERR_PRIVACY,
                           "this build's ring of degree %zu and rank %zu is not in the security "
                           "table; use --scheme exact",
                           ring->degree, ring->rank);
    return DK_OK;
}

static size_t round_inputs(const dk_tiling *tiling, size_t offered) {
    return DK_MIN(offered,
                  DK_MAX(1, ROUND_CELLS / (dk_item_tiles(tiling) * dk_tile_cells(tiling))));
}

static dk_share_layout layout(const dk_policy *policy, const dk_conv *conv, size_t inputs) {
    const dk_tiling tiling = dk_tiling_for(policy, conv);
    inputs = round_inputs(&tiling, inputs);
    return (dk_share_layout){tiling.folded ? *conv : tiling.sent, inputs,
                             inputs * dk_item_tiles(&tiling)};
}

static size_t group_tiles(const dk_tiling *tiling) {
    return tiling->group_bands * tiling->x.tiles;
}

static dk_layer_cost cost(const dk_policy *policy, const dk_conv *conv, size_t items) {
    const dk_tiling tiling = dk_tiling_for(policy, conv);
    const size_t inputs = round_inputs(&tiling, items);
    const size_t table = dk_table_bytes(&tiling), check = dk_table_check_bytes(&tiling);
    const size_t basis = dk_bundles(dk_input_lanes(&tiling)) * dk_bundle_size(tiling.ring);
    const size_t sharers = dk_takes_stock(&tiling, inputs) ? tiling.ring->degree : inputs;
    dk_layer_cost cost = {
        .nanoseconds = dk_tiling_nanoseconds(&tiling, sharers) / (double)sharers,
        .held_bytes = check + (policy->streamed ? 0 : dk_table_held_bytes(&tiling)),
        .shared_bytes = policy->streamed ? 0 : basis * sizeof(double),
        .passing_bytes = table + check,
        .scratch_bytes =
            dk_pads_scratch_bytes(&tiling, policy->streamed, inputs * dk_item_tiles(&tiling)),
        .table_items = dk_table_tiles(&tiling)};
    const size_t coefficients = basis + table / sizeof(int32_t);
    cost.table_nanoseconds = TABLE_COEFFICIENT * (double)coefficients;
    if (policy->verify == DK_VERIFY_FREIVALDS)
        cost.held_bytes += dk_freivalds_bytes(&tiling.sent, group_tiles(&tiling));
    if (tiling.stocked) {
        cost.held_bytes += dk_stock_bytes(&tiling);
        cost.scratch_bytes += dk_taken_bytes(&tiling, DK_MIN(inputs, tiling.ring->degree / 2));
    }
    return cost;
}

static dk_status open_lattice(const dk_scheme_setup *setup, void **shared) {
    dk_lattice *lattice = NULL;
    DK_TRY(dk_lattice_open(setup, &lattice));
    *shared = lattice;
    return DK_OK;
}

static void close_lattice(void *shared) {
    dk_lattice_close(shared);
}

static dk_status prepare(dk_blind_layer *layer, const void *weights, dk_noise *noise) {
    const dk_tiling tiling = dk_tiling_for(&layer->policy, &layer->conv);
    dk_lattice *lattice = layer->shared;
    DK_TRY(dk_conv_validate(&tiling.sent));
    if (dk_conv_terms(&layer->conv) > MOST_TERMS)
        return dk_fail(DK_ERR_INPUT,
                       "under --scheme lattice an output can sum at most %zu products, and a layer "
                       "has %zu; use --keep for it, or --scheme exact",
                       MOST_TERMS, dk_conv_terms(&layer->conv));
    if (layer->policy.verify == DK_VERIFY_FREIVALDS)
        DK_TRY(dk_freivalds_new(&tiling.sent, weights, group_tiles(&tiling), noise,
                                &layer->freivalds));
    dk_table *table = layer->state = malloc(sizeof *table);
    if (!table)
        return dk_fail_memory();
    if (!lattice->weakest || security_bits(tiling.ring) < security_bits(lattice->weakest))
        lattice->weakest = tiling.ring;
    bool found = false;
    DK_TRY(dk_table_init(table, lattice, &tiling, &layer->policy, weights, noise, &found));
    layer->lacks_table = !found;
    return tiling.stocked ? dk_stock_new(&table->stock) : DK_OK;
}

static dk_status fetch_table(const dk_blind_layer *layer, const dk_table_source *source,
                             bool *right) {
    return dk_table_fetch(layer->state, source, right);
}

static dk_status shelve(const dk_blind_layer *layer) {
    return dk_table_shelve(layer->state);
}

static void release(dk_blind_layer *layer) {
    dk_stock_free(((dk_table *)layer->state)->stock);
    dk_table_release(layer->state);
    free(layer->state);
}

static json_t *report(const dk_policy *policy, const dk_run_figures *figures) {
    const dk_lattice *lattice = figures->shared;
    const dk_ring *ring = lattice && lattice->weakest ? lattice->weakest : dk_rings;
    return json_pack("{sI si sf sb sb sb sI sI sI}", "least_dimension",
                     (json_int_t)dk_ring_dimension(ring), "estimated_security_bits",
                     security_bits(ring), "error_deviation", DK_ERROR_DEVIATION, "isolate",
                     policy->isolate, "one_owner", policy->one_owner, "tables_streamed",
                     policy->streamed || (lattice && lattice->spill_end), "tables_computed",
                     (json_int_t)(lattice ? lattice->tables_computed : 0), "tables_from_cache",
                     (json_int_t)(lattice ? lattice->tables_cached : 0), "stock_blocks",
                     (json_int_t)(lattice ? atomic_load(&lattice->stock_blocks) : 0));
}

const dk_scheme dk_scheme_lattice = {
    .name = "lattice",
    .id = 5,
    .strength = 2,
    .masking = DK_MASKING_UNIFORM,
    .shares_secrets = true,
    .shares = dk_one_share_each,
    .is_private = dk_always_private,
    .describe = describe,
    .validate = validate,
    .numbers = DK_NUMBERS_MODULAR,
    .weight_norm = WEIGHT_NORM,
    .input_noise = DK_ERROR_DEVIATION,
    .largest_input_noise = DK_LARGEST_ERROR,
    .layout = layout,
    .cost = cost,
    .least_batch = DK_USUAL_BATCH,
    .open = open_lattice,
    .close = close_lattice,
    .prepare = prepare,
    .fetch_table = fetch_table,
    .shelve = shelve,
    .release = release,
    .blind = dk_lattice_blind,
    .unblind = dk_lattice_unblind,
    .report = report,
    .source_pixel = dk_lattice_source_pixel,
    .pad_equations = dk_lattice_equations,
};
