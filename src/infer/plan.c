#include "infer/plan.h"

#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "infer/arena.h"
#include "infer/sensitivity.h"
#include "linear/cost.h"
#include "linear/linear.h"
#include "linear/recompute.h"
#include "offload/offload.h"
#include "ops/direct.h"
#include "ops/window.h"

#define MEGABYTE ((size_t)1 << 20)

/* Small models send several virtual batches in one exchange, up to about the size of a cache. */
#define MOST_DEPTH 16
#define BATCH_FLOATS ((size_t)1 << 20)

/* An exchange wakes every worker, so small layers of a larger model send two virtual batches. */
#define SMALL_EXCHANGE_FLOATS ((size_t)1 << 21)

#define LEAST_FLOATS_BY_SAMPLE ((size_t)1 << 18)
#define MOST_LOSS_BY_SAMPLE 1.15

/* The program, its libraries, stacks, and a photo being decoded. */
#define FIXED_BYTES (20 * MEGABYTE)

/* Under --trusted-memory, a larger matrix passes through in tiles of output channels. */
#define TILE_WEIGHTS ((size_t)3 << 20)

/* The rows of a matrix product that the planner assumes when the model leaves a length free. */
#define USUAL_LENGTH 64

/* Relative. A layer with more, even on its best input, would use up a whole model's allowance. */
#define MOST_ERROR 4e-3

/* Weights are prepared a layer at a time, so this bounds the memory that joining siblings takes. */
#define MOST_JOINED_WEIGHTS ((size_t)1 << 29)

/* A larger table is asked for in parts. */
#define MOST_TABLE_BYTES (32 * MEGABYTE)

size_t dk_step_product_floats(const dk_step *step, size_t batch) {
    const dk_conv *conv = &step->node->linear.conv;
    const size_t items = batch * step->node->linear.items;
    const size_t row = (size_t)conv->window.out_w * (size_t)conv->out_c;

    return step->by_onednn ? dk_items_at_a_time(conv, items) * dk_conv_outputs(conv)
                           : DK_MIN(dk_direct_band(conv), items * conv->window.out_h) * row;
}

static bool may_leave(const dk_step *step, const dk_options *options) {
    return step->node->op == DK_OP_LINEAR && dk_scheme_offloads(options->policy.scheme) &&
           !step->magnified && !dk_is_kept_by_name(options, step->node->name);
}

/* Adds a sibling's channels to a layer, if it can take them. */
static bool add_sibling(dk_conv *conv, const dk_step *step, const dk_step *other) {
    if (step->pool || other->pool || !dk_are_siblings(step->node, other->node) ||
        ((size_t)conv->out_c + (size_t)other->node->linear.conv.out_c) * (size_t)conv->in_c >
            MOST_JOINED_WEIGHTS)
        return false;
    conv->out_c += other->node->linear.conv.out_c;
    return true;
}

/* Siblings share the cost of their input, so they are weighed together. */
static dk_conv with_siblings(const dk_schedule *schedule, int index, const dk_options *options) {
    const dk_step *steps = schedule->steps;
    dk_conv conv = dk_subsampled_conv(&steps[index].node->linear.conv);
    for (int way = -1; way <= 1; way += 2)
        for (int i = index + way; i >= 0 && i < schedule->graph->node_count; i += way)
            if (abs(i - index) == DK_MOST_PARTS || !may_leave(&steps[i], options) ||
                !add_sibling(&conv, &steps[index], &steps[i]))
                break;
    return conv;
}

static dk_place place_of(const dk_schedule *schedule, int index, const dk_options *options,
                         const dk_worker_list *workers) {
    const dk_step *step = &schedule->steps[index];
    if (step->node->op == DK_OP_RESHAPE)
        return DK_PLACE_NOWHERE;
    if (!may_leave(step, options))
        return DK_PLACE_TRUSTED;
    const dk_conv conv = with_siblings(schedule, index, options);
    /* A layer must not change sides with the length, or its weights would be sent again. */
    const size_t items = schedule->graph->lengths_vary && dk_conv_is_dense(&conv)
                             ? USUAL_LENGTH
                             : step->node->linear.items;
    /* Under --trusted-memory there may be no room to keep such a layer. */
    const bool rough =
        !options->trusted_memory && dk_best_error(&workers->policy, &conv) > MOST_ERROR;
    const bool offloaded =
        options->offload_all || (!rough && dk_worth_offloading(workers, &conv, items, false));
    return offloaded ? DK_PLACE_WORKERS : DK_PLACE_TRUSTED;
}

static void join_siblings(dk_schedule *schedule) {
    const dk_step *end = schedule->steps + schedule->graph->node_count;
    for (dk_step *first = schedule->steps; first < end; first += first->siblings + 1) {
        if (first->place != DK_PLACE_WORKERS)
            continue;
        dk_conv conv = first->node->linear.conv;
        for (dk_step *next = first + 1;
             next < end && next < first + DK_MOST_PARTS && next->place == DK_PLACE_WORKERS &&
             add_sibling(&conv, first, next);
             next++)
            next->part = ++first->siblings;
    }
}

static size_t tile_rows_of(const dk_conv *conv, const dk_options *options,
                           const dk_policy *policy) {
    const size_t rows = (size_t)conv->out_c;
    const bool tiled = options->trusted_memory && !policy->scheme->stock && conv->groups == 1 &&
                       dk_conv_outputs(conv) == rows;
    return tiled ? DK_MIN(rows, DK_MAX(TILE_WEIGHTS / dk_conv_terms(conv), 1)) : rows;
}

/* Sets the last step that reads each root value. */
static void place_steps(dk_schedule *schedule, const dk_options *options,
                        const dk_worker_list *workers, int *last_use) {
    const dk_graph *graph = schedule->graph;
    for (int v = 0; v < graph->value_count; v++) {
        schedule->homes[v].root = v;
        last_use[v] = -1;
    }
    for (int i = 0; i < graph->node_count; i++)
        schedule->steps[i].node = &graph->nodes[i];
    for (int i = 0; i < graph->node_count; i++) {
        const dk_node *node = &graph->nodes[i];
        dk_step *step = &schedule->steps[i];
        step->place = place_of(schedule, i, options, workers);
        step->by_onednn = node->op == DK_OP_LINEAR && !dk_scheme_offloads(options->policy.scheme) &&
                          !dk_direct_is_fastest(&node->linear.conv);
        if (node->op == DK_OP_RESHAPE)
            schedule->homes[node->output].root = schedule->homes[node->inputs[0]].root;
        for (int j = 0; j < node->input_count; j++)
            last_use[schedule->homes[node->inputs[j]].root] = i;
    }
    for (size_t i = 0; i < graph->output_count; i++)
        if (graph->outputs[i].value != DK_NO_VALUE)
            last_use[schedule->homes[graph->outputs[i].value].root] = graph->node_count;
    for (int i = 1; i < graph->node_count; i++) {
        const dk_node *node = &graph->nodes[i];
        if (node->fused && node->inputs[0] == node[-1].output) {
            schedule->steps[i - 1].pool = node;
            schedule->steps[i].place = DK_PLACE_FUSED;
        }
    }
}

/* Whoever has a worker's view and an exact result can solve for a shared secret. So the last linear
 * layer before each output stays, and so does that of each part where parts are joined. */
static dk_status keep_last_layers(dk_schedule *schedule, const dk_options *options,
                                  const dk_policy *policy, int *last_layer) {
    const dk_graph *graph = schedule->graph;
    if (!policy->scheme->shares_secrets || policy->one_owner || options->offload_all ||
        graph->is_part)
        return DK_OK;
    DK_AUTO_FREE bool *shown = dk_alloc((size_t)graph->value_count + 1, sizeof *shown);
    if (!shown)
        return dk_fail_memory();
    for (int v = 0; v < graph->value_count; v++) {
        last_layer[v] = -1;
        shown[v] = false;
    }
    for (int i = 0; i < graph->node_count; i++) {
        const dk_node *node = &graph->nodes[i];
        int last = node->op == DK_OP_LINEAR ? i : -1;
        for (int j = 0; j < node->input_count; j++)
            last = DK_MAX(last, last_layer[node->inputs[j]]);
        last_layer[node->output] = last;
    }
    for (size_t i = 0; i < graph->output_count; i++)
        if (graph->outputs[i].value != DK_NO_VALUE)
            shown[graph->outputs[i].value] = true;
    for (int i = graph->node_count - 1; i >= 0; i--) {
        const dk_node *node = &graph->nodes[i];
        if (shown[node->output] && node->op == DK_OP_LINEAR)
            schedule->steps[i].place = DK_PLACE_TRUSTED;
        const bool joins = node->op == DK_OP_CONCAT;
        for (int j = 0; shown[node->output] && j < node->input_count; j++)
            shown[node->inputs[j]] |=
                joins || last_layer[node->inputs[j]] == last_layer[node->output];
    }
    return DK_OK;
}

static size_t sample_floats(const dk_step *step) {
    const dk_conv conv = dk_step_conv(step);
    return step->node->linear.items * (dk_conv_inputs(&conv) + dk_conv_outputs(&conv));
}

/* A scheme's batch is for small layers. Large ones take a sample at a time, which keeps their
 * values in cache and out of the arena, unless several workers could share the batch. */
static bool goes_by_sample(const dk_step *step, const dk_worker_list *worker_list) {
    const dk_policy own = dk_step_policy(step, &worker_list->policy), *policy = &own;
    if (step->place != DK_PLACE_WORKERS || !policy->scheme->least_batch || worker_list->count > 1)
        return false;
    const dk_conv whole = dk_step_conv(step), *conv = &whole;
    const size_t items = step->node->linear.items;
    return sample_floats(step) >= LEAST_FLOATS_BY_SAMPLE &&
           policy->scheme->cost(policy, conv, items).nanoseconds <=
               MOST_LOSS_BY_SAMPLE *
                   policy->scheme->cost(policy, conv, items * dk_policy_least_batch(policy))
                       .nanoseconds;
}

/* A block of pad costs the same however few rows it masks. */
static bool is_too_short(const dk_schedule *schedule, const dk_step *step,
                         const dk_options *options, const dk_worker_list *workers) {
    if (!schedule->graph->lengths_vary || options->offload_all || options->trusted_memory)
        return false;
    const dk_policy policy = dk_step_policy(step, &workers->policy);
    const dk_conv conv = dk_step_conv(step);
    const size_t samples = step->by_sample ? 1 : dk_policy_least_batch(&policy);
    return dk_is_too_short(workers, &policy, &conv,
                           step->node->linear.items *
                               DK_MAX(DK_MIN(samples, schedule->graph->samples), 1));
}

static void lay_out_layer(const dk_schedule *schedule, dk_step *step, const dk_options *options,
                          const dk_worker_list *workers) {
    const dk_conv conv = dk_step_conv(step);
    step->tile_rows = tile_rows_of(&conv, options, &workers->policy);
    step->rows = dk_rows_of(&workers->policy, &conv, step->node->linear.items,
                            schedule->graph->lengths_vary);
    step->by_sample = goes_by_sample(step, workers);
    step->too_short = is_too_short(schedule, step, options, workers);
    for (size_t i = 1; i <= step->siblings; i++) {
        step[i].by_sample = step->by_sample;
        step[i].too_short = step->too_short;
    }
}

double dk_node_multiplies(const dk_node *node) {
    if (node->op == DK_OP_LINEAR)
        return dk_conv_multiplies(&node->linear.conv) * (double)node->linear.items;
    if (node->op != DK_OP_MATMUL && node->op != DK_OP_ATTENTION)
        return 0;
    const dk_matmul_params *p = node->matmul;
    return (double)(dk_shape_elements(&p->stack) * p->rows) * (double)p->columns *
           (double)(p->terms + p->width);
}

static void count_work(dk_schedule *schedule, int *writer) {
    for (int v = 0; v < schedule->graph->value_count; v++)
        writer[v] = -1;
    for (int i = 0; i < schedule->graph->node_count; i++) {
        const dk_step *step = &schedule->steps[i];
        const double multiplies = dk_node_multiplies(step->node);
        schedule->multiplies += multiplies;
        if (step->node->op != DK_OP_LINEAR)
            continue;
        const dk_linear_params *linear = &step->node->linear;
        writer[dk_step_output(step)] = i;
        if (step->place == DK_PLACE_WORKERS && !step->too_short)
            schedule->offloaded_multiplies += multiplies;
        if (!dk_step_sends(step))
            continue;
        schedule->offloaded_layers +=
            dk_divide_up((size_t)dk_step_conv(step).out_c, step->tile_rows);

        const int input = schedule->homes[step->node->inputs[0]].root;
        dk_home *home = &schedule->homes[input];
        if (writer[input] < 0 || home->measured_items || dk_conv_skips_pixels(&linear->conv))
            continue;
        const dk_linear_params *before = &schedule->graph->nodes[writer[input]].linear;
        if (before->items == linear->items && before->conv.out_c == linear->conv.in_c) {
            home->measured_items = linear->items;
            home->measured_for = i;
            home->extent_offset = schedule->extents;
            schedule->extents += linear->items;
        }
    }
}

/* Bytes of trusted memory. */
typedef struct needs {
    size_t held;    /* all the time */
    size_t shared;  /* the same, for all layers together */
    size_t scratch; /* by each context */
    size_t passing; /* while one layer's weights are prepared, which a fault can call for again */
} needs;

static void size_kept(const dk_schedule *schedule, const dk_step *step, needs *need) {
    const dk_linear_params *linear = &step->node->linear;
    const size_t weights = dk_conv_weights(&linear->conv) * sizeof(float);
    need->held += weights;
    need->passing = DK_MAX(need->passing, linear->stored ? weights : 0);
    need->scratch =
        DK_MAX(need->scratch, dk_step_product_floats(step, schedule->batch) * sizeof(float));
}

static void widen(dk_link_capacity *capacity, size_t request_bytes, size_t reply_bytes) {
    capacity->request_bytes = DK_MAX(capacity->request_bytes, request_bytes);
    capacity->reply_bytes = DK_MAX(capacity->reply_bytes, reply_bytes);
}

static bool has_small_exchanges(const dk_schedule *schedule, const dk_policy *policy) {
    size_t floats = 0;
    for (int i = 0; i < schedule->graph->node_count; i++)
        floats += dk_step_sends(&schedule->steps[i]) ? sample_floats(&schedule->steps[i]) : 0;
    return policy->scheme->mixes &&
           policy->k * floats < schedule->offloaded_layers * SMALL_EXCHANGE_FLOATS;
}

/* Links are sized for one virtual batch of a large layer, which then takes more exchanges. */
static size_t samples_in_an_exchange(const dk_schedule *schedule, const dk_step *step,
                                     const dk_policy *policy) {
    const bool large =
        policy->scheme->mixes && policy->k * sample_floats(step) > 2 * SMALL_EXCHANGE_FLOATS;
    return step->by_sample ? 1 : large ? DK_MIN(policy->k, schedule->batch) : schedule->batch;
}

static void size_offloaded(dk_schedule *schedule, const dk_worker_list *worker_list,
                           const dk_step *step, needs *need) {
    const dk_policy own = dk_step_policy(step, &worker_list->policy), *policy = &own;
    const dk_linear_params *linear = &step->node->linear;
    const dk_conv whole = dk_step_conv(step), *conv = &whole;
    const size_t shares = dk_policy_domains(policy, policy->k);
    const size_t items = (step->by_sample ? 1 : schedule->batch) * linear->items;
    const dk_share_layout layout = dk_policy_layout(policy, conv, items);
    const size_t in = layout.items * dk_conv_inputs(&layout.conv) * sizeof(float);
    const size_t out = layout.items * dk_conv_outputs(&layout.conv) * sizeof(float);
    const size_t sent = samples_in_an_exchange(schedule, step, policy) * linear->items;
    const size_t rounds = DK_MIN(dk_divide_up(sent, layout.inputs), DK_MAX_ROUNDS);
    const size_t per_round = policy->accept_leak ? shares : 1;
    widen(&schedule->capacity, rounds * per_round * in, rounds * per_round * out);
    widen(&schedule->least_capacity, per_round * in, per_round * out);

    dk_conv one_tile = *conv;
    one_tile.out_c = (int)step->tile_rows;
    const dk_layer_cost cost = policy->scheme->cost(policy, &one_tile, items);
    const size_t table_in = cost.table_items * dk_conv_inputs(&layout.conv) * sizeof(float);
    const size_t table_out = cost.table_items * dk_conv_outputs(&layout.conv) * sizeof(float);
    widen(&schedule->capacity, DK_MIN(table_in, MOST_TABLE_BYTES),
          DK_MIN(table_out, MOST_TABLE_BYTES));
    const size_t row = DK_MAX((size_t)conv->window.in_w * (size_t)conv->in_c,
                              (size_t)conv->window.out_w * (size_t)conv->out_c) *
                       sizeof(float);
    size_t scratch = 4 * shares * row + rounds * sizeof(dk_round) + cost.scratch_bytes;
    /* Unlike a local worker's, a remote worker's shares and replies are in our own memory. */
    scratch += worker_list->count > worker_list->locals ? rounds * shares * (in + out) : 0;

    scratch += dk_step_is_tiled(step) ? items * dk_conv_outputs(conv) * sizeof(float) : 0;
    scratch +=
        dk_conv_skips_pixels(&linear->conv) ? items * dk_conv_inputs(conv) * sizeof(float) : 0;
    need->scratch = DK_MAX(need->scratch, scratch);

    const size_t copies = (linear->stored || step->siblings) + policy->hidden_weights;
    need->passing = DK_MAX(
        need->passing, cost.passing_bytes + copies * dk_conv_weights(&one_tile) * sizeof(float) +
                           dk_conv_weight_bytes(&one_tile, policy->scheme->numbers));
    need->shared = DK_MAX(need->shared, cost.shared_bytes);
    need->passing = DK_MAX(need->passing, dk_recompute_bytes(conv));
    need->held += dk_divide_up((size_t)conv->out_c, step->tile_rows) * cost.held_bytes;
}

/* Sets the links' capacity and the memory estimate for the schedule's batch and contexts. */
static void size_up(dk_schedule *schedule, const dk_worker_list *worker_list) {
    needs need = {.held = FIXED_BYTES + schedule->graph->constant_bytes};
    schedule->capacity = schedule->least_capacity = (dk_link_capacity){0};
    for (int i = 0; i < schedule->graph->node_count; i++) {
        const dk_step *step = &schedule->steps[i];
        if (dk_step_sends(step))
            size_offloaded(schedule, worker_list, step, &need);
        else if (step->node->op == DK_OP_LINEAR && !step->part)
            size_kept(schedule, step, &need);
    }
    const size_t arena = dk_arena_floats(schedule) * sizeof(float);
    schedule->trusted_bytes =
        need.held + need.shared + schedule->contexts * (arena + need.scratch + need.passing);
}

/* Gives up depth first, then contexts, then tables in memory, then the scheme's batch, then K. */
static dk_status limit_memory(dk_schedule *schedule, const dk_options *options,
                              dk_worker_list *worker_list, bool in_order) {
    size_t *k = &worker_list->policy.k;
    size_t depth =
        DK_MIN(1 + BATCH_FLOATS / (*k * (schedule->arena_floats + schedule->passing_floats) + 1),
               MOST_DEPTH);
    if (has_small_exchanges(schedule, &worker_list->policy))
        depth = DK_MAX(depth, 2);
    size_t least = schedule->offloaded_layers ? dk_policy_least_batch(&worker_list->policy) : 1;
    /* While one context waits for the workers, another has the core. */
    schedule->contexts = options->threads * (schedule->offloaded_layers ? 2 : 1);
    if (in_order)
        depth = least = schedule->contexts = 1;
    for (;;) {
        const size_t samples = schedule->graph->samples;
        schedule->batch = DK_MIN(DK_MAX(*k * depth, least), samples ? samples : SIZE_MAX);
        size_up(schedule, worker_list);
        if (!options->trusted_memory || schedule->trusted_bytes <= options->trusted_memory)
            return DK_OK;
        bool *streamed = &worker_list->policy.streamed;
        if (worker_list->policy.scheme->fetch_table && !*streamed && depth == 1 &&
            schedule->contexts == 1)
            *streamed = true;
        else if (depth > 1)
            depth /= 2;
        else if (schedule->contexts > 1)
            schedule->contexts--;
        else if (least > 1)
            least--;
        else if (*k > 1 && !options->policy.k)
            --*k;
        else
            return dk_fail(DK_ERR_INPUT,
                           "with K = %zu this model needs %zuM of trusted memory; raise "
                           "--trusted-memory%s",
                           *k, dk_divide_up(schedule->trusted_bytes, MEGABYTE),
                           *k > 1 ? " or lower -k" : "");
    }
}

static dk_status check_kept_names(const dk_graph *graph, const dk_options *options) {
    DK_AUTO_FREE const char **names = dk_alloc((size_t)graph->node_count, sizeof *names);
    if (!names)
        return dk_fail_memory();
    for (int i = 0; i < graph->node_count; i++)
        names[i] = graph->nodes[i].name;
    return dk_check_kept_names(options, names, (size_t)graph->node_count);
}

static dk_status write_messages(dk_schedule *schedule) {
    for (int i = 0; i < schedule->graph->node_count; i++) {
        dk_step *step = &schedule->steps[i];
        char message[512] = "";
        dk_text_append(message, sizeof message, DK_IMPRECISE_MESSAGE, step->node->name);
        if (!(step->imprecise_message = strdup(message)))
            return dk_fail_memory();
    }
    return DK_OK;
}

dk_status dk_schedule_make(const dk_graph *graph, const dk_options *options,
                           dk_worker_list *worker_list, bool in_order, dk_schedule *schedule) {
    const size_t values = (size_t)graph->value_count + 1;
    *schedule = (dk_schedule){.graph = graph,
                              .steps = calloc((size_t)graph->node_count + 1, sizeof(dk_step)),
                              .homes = calloc(values, sizeof(dk_home))};
    DK_AUTO_FREE int *last_use = dk_alloc(values, sizeof(int));
    DK_AUTO_FREE int *scratch = dk_alloc(values, sizeof(int));
    if (!schedule->steps || !schedule->homes || !last_use || !scratch)
        return dk_fail_memory();
    DK_TRY(check_kept_names(graph, options));
    DK_TRY(dk_find_magnified(schedule));
    place_steps(schedule, options, worker_list, last_use);
    DK_TRY(keep_last_layers(schedule, options, &worker_list->policy, scratch));
    join_siblings(schedule);
    DK_TRY(dk_follow_rounding(schedule));
    if (options->imprecise_fails)
        DK_TRY(write_messages(schedule));
    for (dk_step *step = schedule->steps; step < schedule->steps + graph->node_count; step++)
        if (dk_step_sends(step))
            lay_out_layer(schedule, step, options, worker_list);
    count_work(schedule, scratch);
    if (schedule->offloaded_layers > DK_MAX_LAYERS)
        return dk_fail(DK_ERR_INPUT, "at most %d layers can be offloaded", DK_MAX_LAYERS);
    dk_lay_out_arena(schedule, last_use, scratch);
    return limit_memory(schedule, options, worker_list, in_order);
}

void dk_schedule_release(dk_schedule *schedule) {
    for (int i = 0; schedule->steps && i < schedule->graph->node_count; i++)
        free(schedule->steps[i].imprecise_message);
    free(schedule->steps);
    free(schedule->homes);
    *schedule = (dk_schedule){0};
}
