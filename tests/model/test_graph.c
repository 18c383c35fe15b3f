/* What graphs look like. tests/e2e/test_onnx_*.py compare what they compute with ONNX Runtime. */
#include <math.h>

#include "builder.h"

static void add_conv(const char *inputs, const char *output) {
    add_node("Conv", inputs, output);
    set_integers("pads", LIST(1, 1, 1, 1));
}

static void add_pooled_output(const char *input) {
    add_node("GlobalAveragePool", input, "pooled");
    add_node("Flatten", "pooled", "y");
}

static void begin_with_conv(void) {
    begin_model(13, SHAPE(-1, 3, 6, 5));
    add_weights("w", SHAPE(4, 3, 3, 3));
    add_conv("x w", "a");
}

static void a_residual_block_is_two_nodes(void **state) {
    (void)state;
    begin_with_conv();
    add_weights("w2", SHAPE(4, 4, 3, 3));
    const float *bias = add_weights("bias", SHAPE(4)), *gamma = add_weights("gamma", SHAPE(4));
    const float *beta = add_weights("beta", SHAPE(4)), *mean = add_weights("mean", SHAPE(4));
    const float *variance = add_weights("variance", SHAPE(4));
    add_conv("a w2 bias", "b");
    add_node("BatchNormalization", "b gamma beta mean variance", "c");
    add_node("Add", "a c", "d");
    add_node("Relu", "d", "e");
    add_pooled_output("e");

    const dk_graph *graph = expect_graph("PERMUTE LINEAR LINEAR REDUCE");
    const dk_node *block = &graph->nodes[2];
    assert_string_equal(block->onnx_type, "Conv+BatchNormalization+Add+Relu");
    require(block->input_count == 2 && block->inputs[1] == graph->nodes[1].output);
    require(block->activation.kind == DK_ACT_CLIP && isinf(block->activation.beta));
    for (int i = 0; i < 4; i++) {
        const float scale = gamma[i] / sqrtf(variance[i] + 1e-5F);
        assert_float_equal(block->linear.scale[i], scale, 1e-5);
        assert_float_equal(block->linear.bias[i], (bias[i] - mean[i]) * scale + beta[i], 1e-5);
    }
    require(dk_shape_equal(&graph->output_sample, &SHAPE(4)));
}

static void a_value_that_is_read_twice_is_not_fused(void **state) {
    (void)state;
    begin_with_conv();
    add_node("Relu", "a", "b");
    add_node("Sub", "a b", "c");
    add_pooled_output("c");
    expect_graph("PERMUTE LINEAR ACTIVATION BINARY REDUCE");
}

static void flatten_reorders_the_weights_and_not_the_data(void **state) {
    (void)state;
    begin_with_conv();
    const float *matrix = add_weights("matrix", SHAPE(120, 2));
    add_node("Flatten", "a", "b");
    add_node("MatMul", "b matrix", "y");
    const float *weights = expect_graph("PERMUTE LINEAR LINEAR")->nodes[2].linear.weights;
    for (int out = 0; out < 2; out++)
        for (int pixel = 0; pixel < 30; pixel++)
            for (int channel = 0; channel < 4; channel++)
                require(weights[out * 120 + pixel * 4 + channel] ==
                        matrix[(channel * 30 + pixel) * 2 + out]);
}

static void a_channels_last_model_moves_no_data(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 6, 5, 3));
    add_weights("w", SHAPE(4, 3, 3, 3));
    add_weights("shift", SHAPE(4));
    add_node("Transpose", "x", "a");
    set_integers("perm", LIST(0, 3, 1, 2));
    add_conv("a w", "b");
    add_node("Transpose", "b", "c");
    set_integers("perm", LIST(0, 2, 3, 1));
    add_node("Add", "c shift", "y");
    require(dk_shape_equal(&expect_graph("LINEAR")->output_sample, &SHAPE(6, 5, 4)));
}

static void an_input_that_two_layers_read_is_moved_once(void **state) {
    (void)state;
    begin_with_conv();
    add_conv("x w", "b");
    add_node("Concat", "a b", "c");
    set_integer("axis", 1);
    add_pooled_output("c");
    require(expect_graph("PERMUTE LINEAR LINEAR CONCAT REDUCE")->nodes[3].concat_outer == 30);
}

static void zero_padding_joins_the_convolution(void **state) {
    (void)state;
    begin_model(13, SHAPE(1, 3, 6, 5));
    add_weights("w", SHAPE(4, 3, 3, 3));
    add_integers("pads", LIST(0, 0, 2, 0, 0, 0, 1, 1));
    float *fill = add_weights("fill", SHAPE(1));
    add_node("Pad", "x pads fill", "a");
    add_conv("a w", "b");
    add_pooled_output("b");
    expect_graph("PERMUTE PAD LINEAR REDUCE");
    *fill = 0;
    const dk_window w = expect_graph("PERMUTE LINEAR REDUCE")->nodes[1].linear.conv.window;
    require(w.in_h == 6 && w.pad_top == 3 && w.out_h == 9);
    require(w.in_w == 5 && w.pad_left == 1 && w.out_w == 6);
}

static dk_activation_kind activation_after_conv(const char *output) {
    add_pooled_output(output);
    return expect_graph("PERMUTE LINEAR REDUCE")->nodes[1].activation.kind;
}

static void gated_activations_are_recognised(void **state) {
    (void)state;
    begin_with_conv();
    add_node("Sigmoid", "a", "gate");
    add_node("Mul", "gate a", "b");
    require(activation_after_conv("b") == DK_ACT_SILU);

    begin_with_conv();
    add_node("HardSigmoid", "a", "gate");
    add_node("Mul", "a gate", "b");
    require(activation_after_conv("b") == DK_ACT_HARD_SWISH);

    begin_with_conv();
    *add_weights("0", SHAPE(1)) = 0;
    *add_weights("3", SHAPE(1)) = 3;
    *add_weights("6", SHAPE(1)) = 6;
    add_node("Add", "a 3", "b");
    add_node("Clip", "b 0 6", "c");
    add_node("Mul", "a c", "d");
    add_node("Div", "d 6", "e");
    require(activation_after_conv("e") == DK_ACT_HARD_SWISH);
}

static void a_layer_whose_shape_alone_is_read_is_dropped(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 6));
    add_weights("w", SHAPE(6, 6));
    add_node("MatMul", "x w", "a");
    add_node("Shape", "a", "shape");
    add_node("Reshape", "x shape", "y");
    const dk_graph *graph = expect_graph("");
    require(graph->node_count == 1 && graph->output != graph->input);
}

static void free_axes_come_from_the_sample(void **state) {
    (void)state;
    begin_model(13, SHAPE(-1, 3, -1, 0));
    add_weights("w", SHAPE(4, 3, 3, 3));
    add_node("Conv", "x w", "y");
    const dk_graph *graph = NULL;
    assert_ok(build_graph(&SHAPE(3, 9, 7), &graph));
    require(dk_shape_equal(&graph->output_sample, &SHAPE(4, 7, 5)));
    assert_fails(build_graph(NULL, &graph), DK_ERR_INPUT, "[3, ?, ?]");
    assert_fails(build_graph(&SHAPE(1, 9, 7), &graph), DK_ERR_INPUT, "not [1, 9, 7]");
    assert_fails(build_graph(&SHAPE(3, 2, 7), &graph), DK_ERR_INPUT, "larger samples");
}

static void an_unfused_draft_knows_its_initializers(void **state) {
    (void)state;
    begin_with_conv();
    add_weights("ones", SHAPE(4));
    add_weights("gamma", SHAPE(4));
    add_node("Identity", "gamma", "alias");
    add_node("BatchNormalization", "a alias ones ones ones", "y");
    const dk_model *model = NULL;
    dk_draft draft;
    assert_ok(open_model(&model));
    assert_ok(dk_draft_lower_samples(model, NULL, &draft));
    const dk_draft_step *conv = &draft.steps[1], *norm = &draft.steps[2];
    require(conv->node.op == DK_OP_LINEAR && norm->node.op == DK_OP_AFFINE);
    assert_string_equal(conv->initializers[1]->name, "w");
    assert_string_equal(norm->initializers[1]->name, "gamma");
    assert_ptr_equal(conv->node.linear.weights, conv->initializers[1]->float_data);
    dk_graph *graph = NULL;
    assert_ok(dk_draft_finish(&draft, &graph));
    assert_int_equal(graph->node_count, 4);
    dk_graph_free(graph);
    dk_draft_free(&draft);
}

static void a_max_pool_joins_a_layer_that_nothing_else_reads(void **state) {
    (void)state;
    for (int shared = 0; shared < 2; shared++) {
        begin_model(13, SHAPE(-1, 2, 4, 4));
        add_weights("w", SHAPE(2, 2, 1, 1));
        add_node("Conv", "x w", "image");
        add_node("Relu", "image", "active");
        add_node("MaxPool", "active", "pooled");
        set_integers("kernel_shape", LIST(4, 4));
        if (shared)
            add_node("Mul", "pooled active", "y");
        const dk_graph *graph = NULL;
        assert_ok(build_graph(NULL, &graph));
        int fused = 0;
        for (int i = 0; i < graph->node_count; i++)
            fused += graph->nodes[i].fused && graph->nodes[i].op == DK_OP_POOL &&
                     graph->nodes[i].inputs[0] == graph->nodes[i - 1].output;
        assert_int_equal(fused, !shared);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_max_pool_joins_a_layer_that_nothing_else_reads),
        cmocka_unit_test(a_residual_block_is_two_nodes),
        cmocka_unit_test(a_value_that_is_read_twice_is_not_fused),
        cmocka_unit_test(flatten_reorders_the_weights_and_not_the_data),
        cmocka_unit_test(a_channels_last_model_moves_no_data),
        cmocka_unit_test(an_input_that_two_layers_read_is_moved_once),
        cmocka_unit_test(zero_padding_joins_the_convolution),
        cmocka_unit_test(gated_activations_are_recognised),
        cmocka_unit_test(a_layer_whose_shape_alone_is_read_is_dropped),
        cmocka_unit_test(free_axes_come_from_the_sample),
        cmocka_unit_test(an_unfused_draft_knows_its_initializers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
