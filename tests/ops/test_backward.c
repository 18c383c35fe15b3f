/* Every backward operator against finite differences of its forward operator. */
#include <math.h>

#include "ops/learn.h"
#include "ops/loss.h"
#include "ops/node.h"
#include "ops/samples.h"
#include "support/unit.h"

#define MOST 4096
#define NUDGE 0x1p-9F
#define SHAPE(...) ((dk_shape){sizeof((int64_t[]){__VA_ARGS__}) / sizeof(int64_t), {__VA_ARGS__}})

static uint64_t seed;
static float inputs[2][MOST], upstream[MOST];

/* Distinct, further apart than two nudges, and as far from every multiple of 1/8, where the
 * activations here have their kinks. */
static void fill_apart(float *values, size_t count, float least) {
    for (size_t i = 0; i < count; i++) {
        const size_t other = (size_t)seeded_int(&seed, 0, (int)i);
        values[i] = values[other];
        values[other] = least + ((float)i + 0.5F) / 64;
    }
}

typedef void forward_fn(const void *context, float *output);

static double weighted_output(forward_fn *forward, const void *context, size_t outputs) {
    float output[MOST];
    forward(context, output);
    double sum = 0;
    for (size_t i = 0; i < outputs; i++)
        sum += (double)upstream[i] * output[i];
    return sum;
}

static void expect_slopes(const char *what, forward_fn *forward, const void *context,
                          size_t outputs, float *input, const float *gradient, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const float original = input[i];
        input[i] = original + NUDGE;
        const double above = weighted_output(forward, context, outputs);
        input[i] = original - NUDGE;
        const double slope = (above - weighted_output(forward, context, outputs)) / (2 * NUDGE);
        input[i] = original;
        if (!(fabs(gradient[i] - slope) <= 2e-3 * (1 + fabs(slope))))
            fail_msg("%s, element %zu: %g, but the slope is %g", what, i, gradient[i], slope);
    }
}

static void draw_upstream(void) {
    for (size_t i = 0; i < MOST; i++)
        upstream[i] = seeded_float(&seed);
}

static void run_node(const void *context, float *output) {
    const dk_graph *graph = context;
    dk_node_forward(graph, graph->nodes, (const float *[]){inputs[0], inputs[1]}, output);
}

/* A `second` of rank 0 is no input. */
static void check_node(const char *what, dk_node node, dk_shape first, dk_shape second,
                       dk_shape result, float least) {
    dk_value values[] = {{first, NULL}, {second, NULL}, {result, NULL}};
    node.inputs = (int[]){0, 1};
    node.input_count = second.rank ? 2 : 1;
    node.output = 2;
    const dk_graph graph = {.values = values, .value_count = 3, .nodes = &node, .node_count = 1};
    draw_upstream();
    fill_apart(inputs[0], dk_shape_elements(&first), least);
    fill_apart(inputs[1], dk_shape_elements(&second), 0.25F + 0x1p-7F);
    float output[MOST];
    run_node(&graph, output);
    const bool reads = dk_node_backward_reads_inputs(&node);
    DK_AUTO_FREE float *scratch = new_copies(UINT32_MAX, dk_node_scratch_floats(&node) + 1);
    const float *addresses[] = {inputs[0], inputs[1]};
    const dk_node_trace trace = {reads ? addresses : NULL,
                                 dk_node_backward_reads_output(&node) ? output : NULL, upstream,
                                 scratch};
    for (int which = 0; which < node.input_count; which++) {
        const size_t count = dk_shape_elements(&values[which].shape);
        if (!dk_node_passes_gradient(&node, which))
            continue;
        float portable[MOST];
        FOR_EACH_ISA(isa) {
            DK_AUTO_FREE float *gradient = new_copies(0, count);
            dk_node_backward(&graph, &node, &trace, which, gradient);
            dk_node_backward(&graph, &node, &trace, which, gradient); /* it must add */
            for (size_t i = 0; i < count; i++)
                gradient[i] /= 2;
            if (isa == DK_ISA_PORTABLE)
                memcpy(portable, gradient, count * sizeof *gradient);
            expect_same_floats(gradient, portable, count);
        }
        expect_slopes(what, run_node, &graph, dk_shape_elements(&result), inputs[which], portable,
                      count);
    }
}

static void check_unary(const char *what, dk_node node, dk_shape input, dk_shape output) {
    check_node(what, node, input, (dk_shape){0}, output, -1);
}

static void activations(void **state) {
    (void)state;
    for (dk_activation_kind kind = DK_ACT_NONE; kind <= DK_ACT_RECIPROCAL; kind++) {
        const bool positive =
            kind == DK_ACT_LOG || kind == DK_ACT_SQRT || kind == DK_ACT_RECIPROCAL;
        const bool hard = kind == DK_ACT_HARD_SIGMOID || kind == DK_ACT_HARD_SWISH;
        const dk_node node = {DK_OP_ACTIVATION,
                              .activation = {kind, hard ? 0.5F : 0.25F, hard ? 0.5F : 1.5F}};
        check_node("an activation", node, SHAPE(259), (dk_shape){0}, SHAPE(259),
                   positive ? 0.25F : -2);
    }
}

static void binaries_broadcast(void **state) {
    (void)state;
    const dk_shape whole = SHAPE(3, 4, 5);
    const dk_shape pairs[][2] = {
        {whole, whole}, {whole, SHAPE(1, 1, 5)}, {SHAPE(3, 1, 5), SHAPE(1, 4, 1)}};
    for (dk_binary_kind kind = DK_BINARY_ADD; kind <= DK_BINARY_PRELU; kind++)
        for (size_t i = 0; i < DK_COUNT(pairs); i++)
            check_node("a binary", (dk_node){DK_OP_BINARY, .binary = kind}, pairs[i][0],
                       pairs[i][1], whole, kind == DK_BINARY_POWER ? 0.25F : -0.125F);
}

static void check_winners(const dk_pool_params *pool, size_t count, size_t outputs) {
    FOR_EACH_ISA(isa) {
        DK_AUTO_FREE float *output = new_array(outputs, sizeof *output);
        DK_AUTO_FREE int32_t *winners = new_array(outputs, sizeof *winners);
        DK_AUTO_FREE float *gradient = new_floats(&seed, count);
        dk_max_pool_forward(pool, inputs[0], output, winners);
        dk_max_pool_backward(pool, upstream, winners, gradient);
        dk_node node = {DK_OP_POOL, .inputs = (int[]){0}, .input_count = 1, .output = 0,
                        .pool = *pool};
        dk_value value = {SHAPE((int64_t)outputs), NULL};
        const dk_graph graph = {.values = &value, .nodes = &node};
        float expected[MOST];
        run_node(&graph, expected);
        expect_same_floats(output, expected, outputs);
        expect_slopes("winners", run_node, &graph, outputs, inputs[0], gradient, count);
    }
}

static void pools(void **state) {
    (void)state;
    const dk_window windows[] = {{4, 4, 2, 2, 2, 2, 2, 2, 1, 1, 0, 0},
                                 {5, 3, 2, 1, 2, 2, 2, 2, 1, 1, 0, 0},
                                 {4, 3, 2, 2, 3, 3, 2, 2, 1, 1, 1, 1},
                                 {4, 4, 3, 2, 2, 2, 1, 1, 2, 2, 1, 0}};
    for (size_t i = 0; i < 3 * DK_COUNT(windows); i++) {
        const dk_window w = windows[i / 3];
        const int64_t items = 1 + i / 3 % 2, channels = items == 1 ? 17 : 3;
        const dk_pool_params pool = {w, (size_t)items, (size_t)channels, i % 3 > 0, i % 3 > 1, 1,
                                     1};
        const dk_shape input = SHAPE(items, w.in_h, w.in_w, channels);
        const dk_shape output = SHAPE(items, w.out_h, w.out_w, channels);
        check_unary("a pool", (dk_node){DK_OP_POOL, .pool = pool}, input, output);
        if (!pool.average)
            check_winners(&pool, dk_shape_elements(&input), dk_shape_elements(&output));
    }
}

static void the_first_of_equals_wins(void **state) {
    (void)state;
    const dk_pool_params pool = {{2, 2, 1, 1, 2, 2, 2, 2, 1, 1, 0, 0}, .items = 1, .channels = 1};
    float best = 0, gradient[4];
    int32_t winner = 0;
    dk_max_pool_forward(&pool, (float[]){1, 3, 3, 3}, &best, &winner);
    dk_max_pool_backward(&pool, (float[]){5}, &winner, gradient);
    expect_same_floats(gradient, (float[]){0, 5, 0, 0}, 4);
}

static void axes(void **state) {
    (void)state;
    for (size_t inner = 1; inner <= 3; inner += 2) {
        const dk_axis axis = {2, 7, inner};
        const dk_shape whole = SHAPE(2, 7, (int64_t)inner);
        for (dk_reduce_kind kind = DK_REDUCE_MEAN; kind <= DK_REDUCE_MIN; kind++)
            check_unary("a reduction", (dk_node){DK_OP_REDUCE, .reduce = {kind, axis}}, whole,
                        SHAPE(2, (int64_t)inner));
        for (int logarithm = 0; logarithm < 2; logarithm++)
            check_unary("a softmax", (dk_node){DK_OP_SOFTMAX, .softmax = {logarithm, axis, false}},
                        whole, whole);
    }
}

static void moves(void **state) {
    (void)state;
    const dk_shape whole = SHAPE(3, 4, 5);
    const float scale[] = {2, -3, 0.5F, 0, 1};
    check_unary("an affine", (dk_node){DK_OP_AFFINE, .affine = {5, scale, scale}}, whole, whole);
    check_unary("a reshape", (dk_node){.op = DK_OP_RESHAPE}, whole, SHAPE(60));
    check_unary("a transpose", (dk_node){DK_OP_PERMUTE, .permute = {0, {1, 20, 5}}}, whole,
                SHAPE(5, 3, 4));
    check_unary("a slice", (dk_node){DK_OP_PERMUTE, .permute = {44, {-20, 0, -2}}}, whole,
                SHAPE(2, 3, 3));
    check_node("a concat", (dk_node){DK_OP_CONCAT, .concat_outer = 3}, whole, SHAPE(3, 2, 5),
               SHAPE(3, 6, 5), -1);
    for (dk_pad_mode mode = DK_PAD_CONSTANT; mode <= DK_PAD_WRAP; mode++)
        check_unary("a pad", (dk_node){DK_OP_PAD, .pad = {mode, 1, {1, 2, -1}}}, whole,
                    SHAPE(5, 7, 6));
}

static void layer_norms(void **state) {
    (void)state;
    float scale[37], shift[37] = {0};
    fill_apart(scale, DK_COUNT(scale), 0.5F);
    for (int i = 0; i < 4; i++) {
        const dk_norm_params params = {37, i % 2, 0.1F, i / 2 ? scale : NULL, i / 2 ? shift : NULL};
        check_unary("a layer norm", (dk_node){DK_OP_NORM, .norm = params}, SHAPE(2, 37),
                    SHAPE(2, 37));
    }
}

static void indexing(void **state) {
    (void)state;
    const dk_shape whole = SHAPE(2, 3, 2);
    const dk_axis axis = {2, 3, 2};
    /* The second input starts at 1/4 and rises by 1/64, so these indices are 0 and 1. */
    check_node("a gather", (dk_node){DK_OP_GATHER, .gather = axis}, whole, SHAPE(60),
               SHAPE(2, 60, 2), -1);
    check_node("a pick", (dk_node){DK_OP_PICK, .gather = axis}, whole, SHAPE(2, 15, 2),
               SHAPE(2, 15, 2), -1);
    const dk_blend_params blend = {
        axis, 3, 2, (int32_t[]){0, 1, -1, 0, 2, 1}, (float[]){1, 2, 3, 4, 5, -6}, 1};
    check_unary("a blend", (dk_node){DK_OP_BLEND, .blend = blend}, whole, whole);
    for (int i = 0; i < 4; i++)
        check_unary("a running sum",
                    (dk_node){DK_OP_SCAN, .scan = {DK_SCAN_RUNNING_SUM, axis, i % 2, i / 2}}, whole,
                    whole);
    for (dk_formula kind = DK_FORMULA_SIN; kind <= DK_FORMULA_COS; kind++)
        check_unary(
            "a wave",
            (dk_node){DK_OP_FORMULA, .formula = &(dk_formula_params){kind, SHAPE(12), {{0, {1}}}}},
            whole, whole);
}

/* ---- Batch norm, a residual and a clip, as the trainer puts them together ---- */

#define MOST_CHANNELS 1032

typedef struct norm {
    dk_rows size;
    dk_clip clip;
    float gamma[MOST_CHANNELS], beta[MOST_CHANNELS];
} norm;

static float mean[MOST_CHANNELS], variance[MOST_CHANNELS], scale[MOST_CHANNELS];

static void run_norm(const void *context, float *output) {
    const norm *n = context;
    double sums[2 * MOST_CHANNELS] = {0};
    dk_channel_moments(n->size, inputs[0], sums);
    for (size_t c = 0; c < n->size.channels; c++) {
        const double average = sums[c] / (double)n->size.rows;
        mean[c] = (float)average;
        variance[c] =
            (float)(sums[n->size.channels + c] / (double)n->size.rows - average * average + 0.25);
        scale[c] = n->gamma[c] / sqrtf(variance[c]);
    }
    dk_normalize(n->size, &(dk_normalizer){mean, scale, n->beta}, n->clip, inputs[0], inputs[1],
                 output);
}

/* Moves the residual until no output is near a kink. */
static void draw_norm(norm *n, float *output) {
    const size_t count = n->size.rows * n->size.channels;
    draw_upstream();
    for (size_t i = 0; i < count; i++) {
        inputs[0][i] = seeded_float(&seed);
        inputs[1][i] = 0;
        n->gamma[i % n->size.channels] = 1 + seeded_float(&seed) / 2;
        n->beta[i % n->size.channels] = seeded_float(&seed);
    }
    n->clip = (dk_clip){-INFINITY, INFINITY};
    run_norm(n, output);
    for (size_t i = 0; i < count; i++)
        inputs[1][i] = fabsf(output[i] - roundf(output[i])) < 0.05F ? 0.25F : 0;
    n->clip = (dk_clip){0, 1};
    run_norm(n, output);
}

/* With no residual, the clip can be recomputed instead of read, and no bit changes. */
static void check_recomputed(dk_gate gate, dk_rows size, const float *trend) {
    static _Alignas(DK_ALIGNMENT) float output[MOST], gated[MOST], gradients[2][MOST];
    double sums[2][2 * MOST_CHANNELS] = {0};
    dk_normalize(size, &gate.by, gate.clip, gate.input, NULL, output);
    for (int way = 0; way < 2; way++) {
        gate.output = way ? NULL : output;
        gate.recomputed = size.streamed = way;
        memcpy(gated, upstream, sizeof gated);
        dk_gate_gradient(size, &gate, gated, sums[way]);
        dk_normalize_backward(size, &gate, trend, gated, false, gradients[way]);
    }
    assert_memory_equal(sums[0], sums[1], sizeof sums[0]);
    assert_memory_equal(gradients[0], gradients[1], sizeof gradients[0]);
}

static void check_norm(dk_rows size) {
    norm n = {.size = size};
    const size_t count = size.rows * size.channels;
    float output[MOST], gated[MOST], gradient[MOST];
    draw_norm(&n, output);
    memcpy(gated, upstream, sizeof gated);
    double sums[2 * MOST_CHANNELS] = {0};
    const dk_gate gate = {n.clip, output, inputs[0], {mean, scale, n.beta}, false};
    dk_gate_gradient(size, &gate, gated, sums);
    float trend[2 * MOST_CHANNELS], of_gamma[MOST_CHANNELS], of_beta[MOST_CHANNELS];
    for (size_t c = 0; c < size.channels; c++) {
        of_beta[c] = (float)sums[c];
        of_gamma[c] = (float)sums[size.channels + c] / sqrtf(variance[c]);
        trend[c] = of_beta[c] / (float)size.rows;
        trend[size.channels + c] = (float)sums[size.channels + c] / (float)size.rows / variance[c];
    }
    dk_normalize_backward(size, &gate, trend, gated, false, gradient);
    check_recomputed(gate, size, trend);
    /* The ends of each array cover the first tile and the last. */
    const size_t some = DK_MIN(size.channels, 12), last = size.channels - some;
    expect_slopes("a norm", run_norm, &n, count, inputs[0], gradient, 40);
    expect_slopes("a norm", run_norm, &n, count, inputs[0] + count - 40, gradient + count - 40, 40);
    expect_slopes("a residual", run_norm, &n, count, inputs[1] + count - 40, gated + count - 40,
                  40);
    expect_slopes("gamma", run_norm, &n, count, n.gamma + last, of_gamma + last, some);
    expect_slopes("beta", run_norm, &n, count, n.beta + last, of_beta + last, some);
}

static void batch_norm(void **state) {
    (void)state;
    FOR_EACH_ISA(isa) {
        check_norm((dk_rows){70, 3, false});
        check_norm((dk_rows){5, 19, false});
        check_norm((dk_rows){5, 32, false});
        check_norm((dk_rows){3, MOST_CHANNELS, false});
    }
}

static void a_large_mean_does_not_swamp_the_variance(void **state) {
    (void)state;
    for (size_t i = 0; i < MOST; i++)
        inputs[0][i] = 1e4F + (i % 2 ? 0.125F : -0.125F);
    double sums[2] = {0};
    dk_channel_moments((dk_rows){MOST, 1, false}, inputs[0], sums);
    require(fabs(sums[1] / MOST - pow(sums[0] / MOST, 2) - 0.125 * 0.125) < 1e-6);
}

static void run_dropout(const void *context, float *output) {
    dk_dropout(0.25F, *(const uint64_t *)context, inputs[0], output, MOST - 3);
}

static void dropout(void **state) {
    (void)state;
    const uint64_t seeds[] = {seeded_next(&seed), seeded_next(&seed)};
    float first[MOST], second[MOST], gradient[MOST];
    draw_upstream();
    for (size_t i = 0; i < MOST; i++)
        inputs[0][i] = 0.75F;
    run_dropout(&seeds[0], first);
    FOR_EACH_ISA(isa) {
        run_dropout(&seeds[0], second);
        expect_same_floats(second, first, MOST - 3);
    }
    run_dropout(&seeds[1], second);
    double kept = 0, both = 0;
    for (size_t i = 0; i < MOST - 3; i++) {
        kept += first[i] / MOST;
        both += first[i] * second[i] / MOST;
    }
    require(fabs(kept - 0.75) < 0.03 && fabs(both - 0.75 * 0.75) < 0.03);
    dk_dropout(0.25F, seeds[0], upstream, gradient, MOST - 3);
    expect_slopes("dropout", run_dropout, &seeds[0], MOST - 3, inputs[0], gradient, 50);
}

static void run_loss(const void *context, float *output) {
    (void)context;
    *output = (float)dk_cross_entropy(inputs[0], 9, 1, 4, 1, NULL).loss;
}

static void cross_entropy(void **state) {
    (void)state;
    float gradient[9];
    fill_apart(inputs[0], 9, 100);
    upstream[0] = 0.5F;
    (void)dk_cross_entropy(inputs[0], 9, 1, 4, upstream[0], gradient);
    expect_slopes("the loss", run_loss, NULL, 1, inputs[0], gradient, 9);
    const dk_score score = dk_cross_entropy((float[]){-1e3F, 1e3F}, 2, 1, 0, 1, NULL);
    require(score.loss == 2e3 && score.metric == 0);
}

static void updates_agree_and_notice_overflow(void **state) {
    (void)state;
    enum { COUNT = 37 };
    draw_upstream();
    for (dk_optimizer optimizer = DK_SGD; optimizer <= DK_ADAMW; optimizer++) {
        float portable[COUNT];
        FOR_EACH_ISA(isa) {
            float weights[COUNT], gradient[COUNT], moments[2][COUNT] = {0};
            float *const both[] = {moments[0], moments[1]};
            memcpy(weights, upstream + COUNT, sizeof weights);
            memcpy(gradient, upstream, sizeof gradient);
            dk_update_rule rule = {optimizer, 0.1, 0.9, 0.01, 1};
            for (; rule.step < 4; rule.step++)
                require(dk_update(&rule, gradient, both, weights, COUNT));
            if (isa == DK_ISA_PORTABLE)
                memcpy(portable, weights, sizeof weights);
            expect_same_floats(weights, portable, COUNT);
            gradient[COUNT - 1] = INFINITY;
            require(!dk_update(&rule, gradient, both, weights, COUNT));
        }
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(activations),
        cmocka_unit_test(binaries_broadcast),
        cmocka_unit_test(pools),
        cmocka_unit_test(the_first_of_equals_wins),
        cmocka_unit_test(axes),
        cmocka_unit_test(moves),
        cmocka_unit_test(layer_norms),
        cmocka_unit_test(indexing),
        cmocka_unit_test(batch_norm),
        cmocka_unit_test(a_large_mean_does_not_swamp_the_variance),
        cmocka_unit_test(dropout),
        cmocka_unit_test(cross_entropy),
        cmocka_unit_test(updates_agree_and_notice_overflow),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
