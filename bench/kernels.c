/* Times the products of ops/product.h on one thread, and prints a Markdown table. */
#include <math.h>
#include <stdio.h>

#include "base/clock.h"
#include "base/memory.h"
#include "ops/product.h"

#define SECONDS_A_FIGURE 0.04

typedef struct layer {
    const char *name;
    int size, kernel, stride, in_c, out_c, groups;
    size_t items;
} layer;

static const layer layers[] = {
    {"stem 7x7/2, 224", 224, 7, 2, 3, 64, 1, 1},
    {"stem 3x3/2, 224", 224, 3, 2, 3, 32, 1, 1},
    {"3x3, 64 at 56", 56, 3, 1, 64, 64, 1, 1},
    {"3x3, 512 at 7", 7, 3, 1, 512, 512, 1, 1},
    {"1x1, 64 to 256 at 56", 56, 1, 1, 64, 256, 1, 1},
    {"1x1, 1024 to 256 at 14", 14, 1, 1, 1024, 256, 1, 1},
    {"dense, 2048 to 1000", 1, 1, 1, 2048, 1000, 1, 1},
    {"depthwise, 144 at 56", 56, 3, 1, 144, 144, 144, 1},
    {"3x3, 1 to 16 at 28", 28, 3, 1, 1, 16, 1, 32},
    {"3x3, 16 at 32", 32, 3, 1, 16, 16, 1, 32},
    {"3x3, 64 at 8", 8, 3, 1, 64, 64, 1, 32},
    {"32 groups of 4 at 16", 16, 3, 1, 128, 128, 32, 8},
    {"depthwise by 4, 96 at 8", 8, 2, 1, 96, 384, 96, 32},
};

typedef enum step { LOAD, FORWARD, GRADIENT } step;

typedef struct trial {
    dk_conv conv;
    size_t items;
    dk_numbers numbers;
    void *weights, *input, *output;
    dk_workspace *workspace;
    dk_product *product;
} trial;

/* Zeros serve as values in all numbers, and no kernel is faster for them. */
static void *zeros(size_t count) {
    uint32_t *values = dk_alloc(count, sizeof *values);
    for (size_t i = 0; values && i < count; i++)
        values[i] = 0;
    return values;
}

static dk_status take_step(trial *t, step which) {
    if (which == LOAD) {
        dk_product_free(t->product);
        return dk_product_new(&t->conv, t->numbers, t->weights, &t->product);
    }
    if (which == FORWARD)
        return dk_product_run(t->product, t->workspace, t->input, t->items, t->output);
    return dk_product_gradient(t->workspace, &t->conv, t->numbers, t->input, t->output, t->items,
                               t->weights);
}

static dk_status print_best_time(trial *t, step which) {
    double best = INFINITY, spent = 0;
    for (int round = 0; round < 3 || spent < SECONDS_A_FIGURE; round++) {
        const double start = dk_cpu_seconds();
        DK_TRY(take_step(t, which));
        const double seconds = dk_cpu_seconds() - start;
        best = fmin(best, seconds);
        spent += seconds;
    }
    printf(" %.2f", 1e3 * best);
    return DK_OK;
}

static dk_status print_times(trial *t) {
    DK_TRY(dk_workspace_new(1, &t->workspace));
    for (t->numbers = DK_NUMBERS_FLOAT; t->numbers <= DK_NUMBERS_SHARED; t->numbers++) {
        DK_TRY(print_best_time(t, LOAD));
        printf(" +");
        DK_TRY(print_best_time(t, FORWARD));
        printf(" |");
    }
    for (t->numbers = DK_NUMBERS_FLOAT; t->numbers <= DK_NUMBERS_MODULAR; t->numbers++) {
        DK_TRY(print_best_time(t, GRADIENT));
        printf(" |");
    }
    return DK_OK;
}

static dk_status print_row(const layer *l) {
    const int pad = (l->kernel - 1) / 2, out = l->size / l->stride;
    const dk_conv conv = {
        {l->size, l->size, out, out, l->kernel, l->kernel, l->stride, l->stride, 1, 1, pad, pad},
        l->in_c,
        l->out_c,
        l->groups};
    DK_AUTO_FREE void *weights = zeros(dk_conv_weights(&conv));
    DK_AUTO_FREE void *input = zeros(l->items * dk_conv_inputs(&conv));
    DK_AUTO_FREE void *output = zeros(l->items * dk_conv_outputs(&conv));
    if (!weights || !input || !output)
        return dk_fail_memory();
    trial t = {
        .conv = conv, .items = l->items, .weights = weights, .input = input, .output = output};
    printf("| %s | %zu |", l->name, l->items);
    const dk_status status = print_times(&t);
    printf("\n");
    dk_product_free(t.product);
    dk_workspace_free(t.workspace);
    return status;
}

int main(void) {
    printf("Milliseconds, as load + run where there are two. Modular method: %s.\n\n"
           "| Layer | Items | Float | Modular | Shared | Float gradient | Modular gradient |\n"
           "|---|---|---|---|---|---|---|\n",
           dk_product_modular_method());
    for (size_t i = 0; i < DK_COUNT(layers); i++)
        if (print_row(&layers[i]) != DK_OK) {
            (void)fprintf(stderr, "%s\n", dk_last_error());
            return 1;
        }
    return 0;
}
