/* Times a CPU worker on one share of every convolution of two models, beside oneDNN's float32 on
 * the same layers, and prints JSON. */
#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "ops/product/method.h"
#include "ops/product/residues.h"

#define ROUNDS 5

typedef struct layer {
    int times, size, kernel, stride, in_c, out_c;
} layer;

static const layer vgg16[] = {
    {1, 224, 3, 1, 3, 64},    {1, 224, 3, 1, 64, 64},  {1, 112, 3, 1, 64, 128},
    {1, 112, 3, 1, 128, 128}, {1, 56, 3, 1, 128, 256}, {2, 56, 3, 1, 256, 256},
    {1, 28, 3, 1, 256, 512},  {2, 28, 3, 1, 512, 512}, {3, 14, 3, 1, 512, 512}};

static const layer resnet50[] = {
    {1, 224, 7, 2, 3, 64},    {1, 56, 1, 1, 64, 64},     {3, 56, 3, 1, 64, 64},
    {4, 56, 1, 1, 64, 256},   {2, 56, 1, 1, 256, 64},    {1, 56, 1, 1, 256, 128},
    {1, 56, 3, 2, 128, 128},  {1, 56, 1, 2, 256, 512},   {4, 28, 1, 1, 128, 512},
    {3, 28, 1, 1, 512, 128},  {3, 28, 3, 1, 128, 128},   {1, 28, 1, 1, 512, 256},
    {1, 28, 3, 2, 256, 256},  {1, 28, 1, 2, 512, 1024},  {6, 14, 1, 1, 256, 1024},
    {5, 14, 1, 1, 1024, 256}, {5, 14, 3, 1, 256, 256},   {1, 14, 1, 1, 1024, 512},
    {1, 14, 3, 2, 512, 512},  {1, 14, 1, 2, 1024, 2048}, {3, 7, 1, 1, 512, 2048},
    {2, 7, 1, 1, 2048, 512},  {2, 7, 3, 1, 512, 512}};

/* RESIDUES is what the 8-bit method adds to its four products, and can be timed without VNNI. */
enum { FLOAT32, MODULAR, RESIDUES, WAYS };

typedef struct trial {
    dk_conv conv;
    dk_workspace *workspace;
    dk_product *products[RESIDUES];
    uint32_t *input, *output, *sums;
} trial;

static dk_status run_once(const trial *t, int way) {
    const size_t inputs = dk_conv_inputs(&t->conv), outputs = dk_conv_outputs(&t->conv);
    if (way != RESIDUES)
        return dk_product_run(t->products[way], t->workspace, t->input, 1, t->output);
    const dk_residue_kernels *kernels = DK_SIMD_PICK(dk_residue_kernels);
    kernels->split(t->input, 1, inputs, inputs, (uint8_t *)t->sums, inputs);
    kernels->join((const int32_t *)t->sums + inputs, outputs, false, t->output, outputs);
    return DK_OK;
}

/* Zeros serve as values in all numbers, and no kernel is faster for them. */
static uint32_t *zeros(size_t count) {
    uint32_t *values = dk_alloc(count, sizeof *values);
    for (size_t i = 0; values && i < count; i++)
        values[i] = 0;
    return values;
}

static dk_status time_ways(trial *t, int times, double seconds[WAYS][ROUNDS]) {
    const size_t inputs = dk_conv_inputs(&t->conv), outputs = dk_conv_outputs(&t->conv);
    DK_AUTO_FREE uint32_t *weights = zeros(dk_conv_weights(&t->conv));
    DK_AUTO_FREE uint32_t *input = t->input = zeros(inputs);
    DK_AUTO_FREE uint32_t *output = t->output = zeros(outputs);
    DK_AUTO_FREE uint32_t *sums = t->sums = zeros(inputs + DK_FACTORS * outputs);
    if (!weights || !input || !output || !sums)
        return dk_fail_memory();
    DK_TRY(dk_product_new_by(&dk_method_onednn, &t->conv, DK_NUMBERS_FLOAT, weights,
                             &t->products[FLOAT32]));
    DK_TRY(dk_product_new(&t->conv, DK_NUMBERS_MODULAR, weights, &t->products[MODULAR]));
    for (int round = -1; round < ROUNDS; round++)
        for (int way = 0; way < WAYS; way++) {
            const double began = dk_cpu_seconds();
            DK_TRY(run_once(t, way));
            if (round >= 0)
                seconds[way][round] += times * (dk_cpu_seconds() - began);
        }
    return DK_OK;
}

static dk_status print_model(const char *name, const layer *layers, size_t count) {
    static const char *const way_names[] = {"float32", "modular", "residues"};
    double seconds[WAYS][ROUNDS] = {0};
    for (const layer *l = layers; l < layers + count; l++) {
        const int pad = l->kernel / 2, out = l->size / l->stride;
        trial t = {.conv = {{l->size, l->size, out, out, l->kernel, l->kernel, l->stride, l->stride,
                             1, 1, pad, pad},
                            l->in_c,
                            l->out_c,
                            1}};
        DK_TRY(dk_workspace_new(1, &t.workspace));
        const dk_status status = time_ways(&t, l->times, seconds);
        dk_product_free(t.products[FLOAT32]);
        dk_product_free(t.products[MODULAR]);
        dk_workspace_free(t.workspace);
        DK_TRY(status);
    }
    printf(", \"%s\": ", name);
    for (int way = 0; way < WAYS; way++) {
        printf("%s\"%s\": ", way ? "], " : "{", way_names[way]);
        for (int round = 0; round < ROUNDS; round++)
            printf("%s%g", round ? ", " : "[", seconds[way][round]);
    }
    printf("]}");
    return DK_OK;
}

int main(void) {
    printf("{\"method\": \"%s\"", dk_product_modular_method());
    if (print_model("vgg16", vgg16, DK_COUNT(vgg16)) != DK_OK ||
        print_model("resnet50", resnet50, DK_COUNT(resnet50)) != DK_OK) {
        (void)fprintf(stderr, "%s\n", dk_last_error());
        return 1;
    }
    puts("}");
    return 0;
}
