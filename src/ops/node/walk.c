#include "ops/node/walk.h"

static bool continues(const dk_loop *inner, const dk_loop *outer) {
    for (int i = 0; i < DK_WALK_INPUTS; i++)
        if (outer->strides[i] != inner->strides[i] * (int64_t)inner->length)
            return false;
    return true;
}

dk_loop_nest dk_walk_plan(const dk_shape *shape, const int64_t *first_strides,
                          const int64_t *second_strides) {
    dk_loop axes[DK_MAX_RANK] = {{.length = 1}, {.length = 1}};
    int count = 0;
    for (int i = shape->rank - 1; i >= 0; i--) {
        const dk_loop axis = {(size_t)shape->dims[i], {first_strides[i], second_strides[i]}};
        if (axis.length == 1)
            continue;
        if (count > 0 && continues(&axes[count - 1], &axis))
            axes[count - 1].length *= axis.length;
        else
            axes[count++] = axis;
    }
    dk_loop_nest walk = {.columns = axes[0], .rows = axes[1], .planes = 1};
    for (int i = 2; i < count; i++) {
        walk.outer[walk.outer_count++] = axes[i];
        walk.planes *= axes[i].length;
    }
    return walk;
}

int64_t dk_walk_offset(const dk_loop_nest *walk, size_t plane, int input) {
    int64_t offset = 0;
    for (int i = 0; i < walk->outer_count; i++) {
        offset += (int64_t)(plane % walk->outer[i].length) * walk->outer[i].strides[input];
        plane /= walk->outer[i].length;
    }
    return offset;
}

void dk_broadcast_strides(const dk_shape *shape, int64_t strides[DK_MAX_RANK]) {
    int64_t stride = 1;
    for (int i = shape->rank - 1; i >= 0; i--) {
        strides[i] = shape->dims[i] == 1 ? 0 : stride;
        stride *= shape->dims[i];
    }
}
