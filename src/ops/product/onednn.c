#include "ops/product/onednn.h"

#include <pthread.h>

#include "ops/product/onednn_versions.h"
#include "ops/product/openmp.h"
#include "ops/window.h"

/* Gradients, new layers and runs of further sizes find their primitives in oneDNN's own cache,
 * which is keyed by geometry. */
#define KEPT_PLANS 8

#define TRY_DNNL(call) DK_TRY(translate(call))

/* How to run one number of items on one number of threads. */
typedef struct run_plan {
    size_t items;
    int threads;
    bool gradient; /* of the weights, from the input and the gradient of the output */
    dnnl_primitive_t primitive;
    memory_desc input, weights, output, scratch;
} run_plan;

struct dk_onednn {
    dk_conv conv;
    dk_onednn_types types;
    memory_desc layout;
    void *weights;
    pthread_mutex_t lock; /* over the plans */
    run_plan plans[KEPT_PLANS];
    size_t plan_count;
};

typedef struct argument {
    int role;
    const_memory_desc layout;
    const void *data;
} argument;

static pthread_once_t engine_once = PTHREAD_ONCE_INIT;
static dnnl_engine_t engine;
static dnnl_status_t engine_status;

static void create_engine(void) {
    engine_status = dnnl_engine_create(&engine, dnnl_cpu, 0);
}

static dk_status translate(dnnl_status_t status) {
    if (status == dnnl_success)
        return DK_OK;
    return dk_fail(DK_ERR_SYSTEM, "oneDNN could not run a layer: %s", dnnl_status2str(status));
}

static int far_pad(int in, int out, int kernel, int stride, int dilation, int pad) {
    return (out - 1) * stride + (kernel - 1) * dilation + 1 - in - pad;
}

static int pad_bottom(const dk_window *w) {
    return far_pad(w->in_h, w->out_h, w->kernel_h, w->stride_h, w->dilation_h, w->pad_top);
}

static int pad_right(const dk_window *w) {
    return far_pad(w->in_w, w->out_w, w->kernel_w, w->stride_w, w->dilation_w, w->pad_left);
}

static bool takes_axis(int in, int kernel, int stride, int dilation, int before, int after) {
    const int reach = (kernel - 1) * dilation;
    return before <= reach && after <= reach && after > -stride && dilation <= in;
}

bool dk_onednn_takes(const dk_conv *conv) {
    const dk_window *w = &conv->window;
    return takes_axis(w->in_h, w->kernel_h, w->stride_h, w->dilation_h, w->pad_top,
                      pad_bottom(w)) &&
           takes_axis(w->in_w, w->kernel_w, w->stride_w, w->dilation_w, w->pad_left, pad_right(w));
}

bool dk_onednn_has_vnni(void) {
    const unsigned isa = dnnl_get_effective_cpu_isa();
    return (isa & dnnl_cpu_isa_avx512_core_vnni) == dnnl_cpu_isa_avx512_core_vnni ||
           (isa & dnnl_cpu_isa_avx2_vnni) == dnnl_cpu_isa_avx2_vnni;
}

static dnnl_data_type_t type_of(const dk_onednn *layer, dnnl_data_type_t integer) {
    return layer->types == DK_ONEDNN_INT8 ? integer : dnnl_f32;
}

/* The weights as base/conv.h lays them out, or else in whatever layout oneDNN likes. */
static dk_status describe_weights(const dk_onednn *layer, bool plain, memory_desc *layout) {
    const dk_conv *conv = &layer->conv;
    const dnnl_data_type_t type = type_of(layer, dnnl_s8);
    const dnnl_dims_t split = {conv->groups, conv->out_c / conv->groups, conv->in_c / conv->groups,
                               conv->window.kernel_h, conv->window.kernel_w};
    const dnnl_dims_t whole = {split[1], split[2], split[3], split[4]};
    /* A matrix stays plain: the layout that oneDNN likes for one changes with the item count. */
    if (dk_conv_is_dense(conv))
        return translate(dnnl_memory_desc_create_with_tag(layout, 2, whole, type, dnnl_oi));
    const bool grouped = conv->groups > 1;
    const dnnl_format_tag_t tag = !plain ? dnnl_format_tag_any : grouped ? dnnl_gohwi : dnnl_ohwi;
    return translate(
        dnnl_memory_desc_create_with_tag(layout, 4 + grouped, grouped ? split : whole, type, tag));
}

static dk_status describe_operands(const dk_onednn *layer, run_plan *plan) {
    const dk_conv *conv = &layer->conv;
    const dnnl_dim_t items = (dnnl_dim_t)plan->items;
    const dnnl_dims_t in = {items, conv->in_c, conv->window.in_h, conv->window.in_w};
    const dnnl_dims_t out = {items, conv->out_c, conv->window.out_h, conv->window.out_w};
    const int rank = dk_conv_is_dense(conv) ? 2 : 4;
    const dnnl_format_tag_t tag = rank == 2 ? dnnl_nc : dnnl_nhwc;
    TRY_DNNL(
        dnnl_memory_desc_create_with_tag(&plan->input, rank, in, type_of(layer, dnnl_u8), tag));
    TRY_DNNL(
        dnnl_memory_desc_create_with_tag(&plan->output, rank, out, type_of(layer, dnnl_s32), tag));
    return describe_weights(layer, false, &plan->weights);
}

/* With a `hint`, the kernel of the forward pass, this chooses that of the weight gradient. */
static dnnl_status_t create_kernel(const dk_conv *conv, const run_plan *plan,
                                   const_dnnl_primitive_attr_t attributes,
                                   const_dnnl_primitive_desc_t hint,
                                   dnnl_primitive_desc_t *kernel) {
    const_memory_desc in = plan->input, weights = plan->weights, out = plan->output;
    const dnnl_prop_kind_t kind = plan->gradient ? dnnl_forward_training : dnnl_forward_inference;
    if (dk_conv_is_dense(conv) && hint)
        return dnnl_inner_product_backward_weights_primitive_desc_create(
            kernel, engine, in, weights, NULL, out, hint, attributes);
    if (dk_conv_is_dense(conv))
        return dnnl_inner_product_forward_primitive_desc_create(kernel, engine, kind, in, weights,
                                                                NULL, out, attributes);
    const dk_window *w = &conv->window;
    const dnnl_dims_t strides = {w->stride_h, w->stride_w};
    const dnnl_dims_t gaps = {w->dilation_h - 1, w->dilation_w - 1};
    const dnnl_dims_t before = {w->pad_top, w->pad_left};
    const dnnl_dims_t after = {DK_MAX(0, pad_bottom(w)), DK_MAX(0, pad_right(w))};
    if (hint)
        return dnnl_convolution_backward_weights_primitive_desc_create(
            kernel, engine, dnnl_convolution_direct, in, weights, NULL, out, strides, gaps, before,
            after, hint, attributes);
    return dnnl_convolution_forward_primitive_desc_create(
        kernel, engine, kind, dnnl_convolution_direct, in, weights, NULL, out, strides, gaps,
        before, after, attributes);
}

static void destroy_layout(memory_desc *layout) {
    dnnl_memory_desc_destroy(*layout);
    *layout = NULL;
}

static void destroy_plan(run_plan *plan) {
    dnnl_primitive_destroy(plan->primitive);
    destroy_layout(&plan->input);
    destroy_layout(&plan->weights);
    destroy_layout(&plan->output);
    destroy_layout(&plan->scratch);
}

static void destroy_attributes(dnnl_primitive_attr_t *attributes) {
    dnnl_primitive_attr_destroy(*attributes);
}

static void destroy_kernel(dnnl_primitive_desc_t *kernel) {
    dnnl_primitive_desc_destroy(*kernel);
}

static dk_status choose_kernel(const dk_conv *conv, const run_plan *plan,
                               const_dnnl_primitive_attr_t attributes,
                               dnnl_primitive_desc_t *kernel) {
    __attribute__((cleanup(destroy_kernel))) dnnl_primitive_desc_t hint = NULL;
    if (plan->gradient)
        TRY_DNNL(create_kernel(conv, plan, attributes, NULL, &hint));
    return translate(create_kernel(conv, plan, attributes, hint, kernel));
}

/* Fills in all of a plan but its primitive. The caller's scratch memory lets threads share the
 * primitive, and strict arithmetic overrides any setting that would allow bfloat16. */
static dk_status outline_plan(const dk_onednn *layer, run_plan *plan,
                              dnnl_primitive_desc_t *kernel) {
    __attribute__((cleanup(destroy_attributes))) dnnl_primitive_attr_t attributes = NULL;
    TRY_DNNL(dnnl_primitive_attr_create(&attributes));
    TRY_DNNL(dnnl_primitive_attr_set_scratchpad_mode(attributes, dnnl_scratchpad_mode_user));
    TRY_DNNL(dnnl_primitive_attr_set_fpmath_mode(attributes, dnnl_fpmath_mode_strict));
    DK_TRY(describe_operands(layer, plan));
    DK_TRY(choose_kernel(&layer->conv, plan, attributes, kernel));
    const dnnl_query_t weights =
        plan->gradient ? dnnl_query_diff_weights_md : dnnl_query_weights_md;
    destroy_layout(&plan->weights);
    TRY_DNNL(
        dnnl_memory_desc_clone(&plan->weights, dnnl_primitive_desc_query_md(*kernel, weights, 0)));
    return translate(dnnl_memory_desc_clone(
        &plan->scratch, dnnl_primitive_desc_query_md(*kernel, dnnl_query_scratchpad_md, 0)));
}

static dk_status execute(const_dnnl_primitive_t primitive, const argument *arguments, int count) {
    dnnl_exec_arg_t bound[4] = {{0}};
    dnnl_stream_t stream = NULL;
    dnnl_status_t status = dnnl_stream_create(&stream, engine, dnnl_stream_default_flags);
    for (int i = 0; i < count && status == dnnl_success; i++) {
        bound[i].arg = arguments[i].role;
        status = dnnl_memory_create(&bound[i].memory, arguments[i].layout, engine,
                                    (void *)arguments[i].data);
    }
    if (status == dnnl_success)
        status = dnnl_primitive_execute(primitive, stream, count, bound);
    if (status == dnnl_success)
        status = dnnl_stream_wait(stream);
    for (int i = 0; i < count; i++)
        dnnl_memory_destroy(bound[i].memory);
    dnnl_stream_destroy(stream);
    return translate(status);
}

static dk_status reorder(const_memory_desc from_layout, const void *from,
                         const_memory_desc to_layout, void *to) {
    __attribute__((cleanup(destroy_kernel))) dnnl_primitive_desc_t kernel = NULL;
    dnnl_primitive_t primitive = NULL;
    TRY_DNNL(
        dnnl_reorder_primitive_desc_create(&kernel, from_layout, engine, to_layout, engine, NULL));
    TRY_DNNL(dnnl_primitive_create(&primitive, kernel));
    const argument arguments[] = {{DNNL_ARG_FROM, from_layout, from}, {DNNL_ARG_TO, to_layout, to}};
    const dk_status status = execute(primitive, arguments, DK_COUNT(arguments));
    dnnl_primitive_destroy(primitive);
    return status;
}

/* Into the layout for one item on one thread, which is what a worker mostly runs. */
static dk_status pack(dk_onednn *layer, const void *weights) {
    __attribute__((cleanup(destroy_kernel))) dnnl_primitive_desc_t kernel = NULL;
    __attribute__((cleanup(destroy_plan))) run_plan plan = {.items = 1, .threads = 1};
    __attribute__((cleanup(destroy_layout))) memory_desc plain = NULL;
    DK_TRY(outline_plan(layer, &plan, &kernel));
    DK_TRY(describe_weights(layer, true, &plain));
    TRY_DNNL(dnnl_memory_desc_clone(&layer->layout, plan.weights));
    layer->weights = dk_alloc(dk_onednn_bytes(layer), 1);
    if (!layer->weights)
        return dk_fail_memory();
    return reorder(plain, weights, layer->layout, layer->weights);
}

dk_status dk_onednn_new(const dk_conv *conv, dk_onednn_types types, const void *weights,
                        dk_onednn **layer) {
    pthread_once(&engine_once, create_engine);
    TRY_DNNL(engine_status);
    dk_onednn *made = malloc(sizeof *made);
    if (!made)
        return dk_fail_memory();
    *made = (dk_onednn){.conv = *conv, .types = types, .lock = PTHREAD_MUTEX_INITIALIZER};
    const dk_openmp before = dk_openmp_enter(1);
    const dk_status status = pack(made, weights);
    dk_openmp_leave(before);
    if (status == DK_OK)
        *layer = made;
    else
        dk_onednn_free(made);
    return status;
}

void dk_onednn_free(dk_onednn *layer) {
    if (!layer)
        return;
    for (size_t i = 0; i < layer->plan_count; i++)
        destroy_plan(&layer->plans[i]);
    destroy_layout(&layer->layout);
    pthread_mutex_destroy(&layer->lock);
    free(layer->weights);
    free(layer);
}

size_t dk_onednn_bytes(const dk_onednn *layer) {
    return dnnl_memory_desc_get_size(layer->layout);
}

/* Points `*plan`, which gives the items and threads, at a kept plan, or else completes it. */
static dk_status find_plan(dk_onednn *layer, run_plan **plan) {
    run_plan *wanted = *plan;
    for (size_t i = 0; i < layer->plan_count; i++)
        if (layer->plans[i].items == wanted->items && layer->plans[i].threads == wanted->threads) {
            *plan = &layer->plans[i];
            return DK_OK;
        }
    __attribute__((cleanup(destroy_kernel))) dnnl_primitive_desc_t kernel = NULL;
    DK_TRY(outline_plan(layer, wanted, &kernel));
    TRY_DNNL(dnnl_primitive_create(&wanted->primitive, kernel));
    if (layer->plan_count < KEPT_PLANS) {
        *plan = &layer->plans[layer->plan_count++];
        **plan = *wanted;
    }
    return DK_OK;
}

/* A plan that wants another layout gets a temporary copy of the weights: given the packed layout,
 * oneDNN could fall back to its reference kernel, which is a thousand times slower. */
static dk_status follow_plan(const dk_onednn *layer, const run_plan *plan, dk_workspace *workspace,
                             const void *input, void *output) {
    const bool repack = !dnnl_memory_desc_equal(plan->weights, layer->layout);
    const size_t used = dk_round_up(dnnl_memory_desc_get_size(plan->scratch), DK_ALIGNMENT);
    const size_t copy_bytes = repack ? dnnl_memory_desc_get_size(plan->weights) : 0;
    char *scratch = dk_workspace_scratch(workspace, DK_SCRATCH_ONEDNN, used + copy_bytes);
    if (!scratch)
        return dk_fail_memory();
    if (repack)
        DK_TRY(reorder(layer->layout, layer->weights, plan->weights, scratch + used));
    const argument arguments[] = {
        {DNNL_ARG_SRC, plan->input, input},
        {DNNL_ARG_WEIGHTS, plan->weights, repack ? scratch + used : layer->weights},
        {DNNL_ARG_DST, plan->output, output},
        {DNNL_ARG_SCRATCHPAD, plan->scratch, scratch},
    };
    return execute(plan->primitive, arguments, used ? 4 : 3);
}

dk_status dk_onednn_run(dk_onednn *layer, dk_workspace *workspace, const void *input, size_t items,
                        void *output) {
    run_plan passing = {.items = items, .threads = dk_workspace_threads(workspace)};
    run_plan *plan = &passing;
    const dk_openmp before = dk_openmp_enter(passing.threads);
    pthread_mutex_lock(&layer->lock);
    dk_status status = find_plan(layer, &plan);
    pthread_mutex_unlock(&layer->lock);
    if (status == DK_OK)
        status = follow_plan(layer, plan, workspace, input, output);
    if (plan == &passing)
        destroy_plan(&passing);
    dk_openmp_leave(before);
    return status;
}

static dk_status run_gradient(const dk_conv *conv, run_plan *plan, dk_workspace *workspace,
                              const float *input, const float *output_gradient,
                              float *weight_gradient) {
    const dk_onednn layer = {.conv = *conv, .types = DK_ONEDNN_FLOAT};
    __attribute__((cleanup(destroy_kernel))) dnnl_primitive_desc_t kernel = NULL;
    __attribute__((cleanup(destroy_layout))) memory_desc plain = NULL;
    DK_TRY(describe_weights(&layer, true, &plain));
    DK_TRY(outline_plan(&layer, plan, &kernel));
    TRY_DNNL(dnnl_primitive_create(&plan->primitive, kernel));
    const bool repack = !dnnl_memory_desc_equal(plan->weights, plain);
    const size_t used = dk_round_up(dnnl_memory_desc_get_size(plan->scratch), DK_ALIGNMENT);
    const size_t copy_bytes = repack ? dnnl_memory_desc_get_size(plan->weights) : 0;
    char *scratch = dk_workspace_scratch(workspace, DK_SCRATCH_ONEDNN, used + copy_bytes);
    if (!scratch)
        return dk_fail_memory();
    const argument arguments[] = {
        {DNNL_ARG_SRC, plan->input, input},
        {DNNL_ARG_DIFF_DST, plan->output, output_gradient},
        {DNNL_ARG_DIFF_WEIGHTS, plan->weights, repack ? (void *)(scratch + used) : weight_gradient},
        {DNNL_ARG_SCRATCHPAD, plan->scratch, scratch},
    };
    DK_TRY(execute(plan->primitive, arguments, used ? 4 : 3));
    return repack ? reorder(plan->weights, scratch + used, plain, weight_gradient) : DK_OK;
}

dk_status dk_onednn_gradient(dk_workspace *workspace, const dk_conv *conv, const float *input,
                             const float *output_gradient, size_t items, float *weight_gradient) {
    pthread_once(&engine_once, create_engine);
    TRY_DNNL(engine_status);
    /* oneDNN 2.6's threads race in its AVX-512 kernel for a strided 1x1 gradient. */
    const dk_window *w = &conv->window;
    const bool races = w->kernel_h * w->kernel_w == 1 && (w->stride_h > 1 || w->stride_w > 1);
    run_plan plan = {
        .items = items, .threads = races ? 1 : dk_workspace_threads(workspace), .gradient = true};
    const dk_openmp before = dk_openmp_enter(plan.threads);
    const dk_status status =
        run_gradient(conv, &plan, workspace, input, output_gradient, weight_gradient);
    destroy_plan(&plan);
    dk_openmp_leave(before);
    return status;
}
