/* TopK. The output itself is the heap of the best indices so far, since kernels allocate nothing.
 */
#include "ops/node/kernels.h"

typedef struct line {
    const float *values;
    float *heap; /* the root is the last in order */
    size_t stride;
    bool largest;
} line;

static bool comes_after(const line *l, float i, float j) {
    const float a = l->values[(size_t)i * l->stride], b = l->values[(size_t)j * l->stride];
    if (a == b || (isnan(a) && isnan(b)))
        return i > j;
    return (isnan(a) || a > b) != l->largest;
}

/* Puts `index` at `place`, or as far below it as it belongs. */
static void sift_down(const line *l, size_t count, size_t place, float index) {
    const size_t stride = l->stride;
    for (size_t child = 2 * place + 1; child < count; place = child, child = 2 * place + 1) {
        child += child + 1 < count &&
                 comes_after(l, l->heap[(child + 1) * stride], l->heap[child * stride]);
        if (!comes_after(l, l->heap[child * stride], index))
            break;
        l->heap[place * stride] = l->heap[child * stride];
    }
    l->heap[place * stride] = index;
}

static void sort_line(const line *l, size_t length, size_t count) {
    for (size_t i = count; i-- > 0;)
        sift_down(l, count, i, (float)i);
    for (size_t i = count; i < length; i++)
        if (comes_after(l, l->heap[0], (float)i))
            sift_down(l, count, 0, (float)i);
    while (count-- > 1) {
        const float moved = l->heap[count * l->stride];
        l->heap[count * l->stride] = l->heap[0];
        sift_down(l, count, 0, moved);
    }
}

void dk_sort_forward(const dk_sort_params *params, const float *input, float *output) {
    const dk_axis axis = params->axis;
    for (size_t block = 0; block < axis.outer; block++)
        for (size_t i = 0; i < axis.inner; i++) {
            float *heap = output + block * params->count * axis.inner + i;
            const float *values = input + block * axis.length * axis.inner + i;
            sort_line(&(line){values, heap, axis.inner, params->largest}, axis.length,
                      params->count);
        }
}
