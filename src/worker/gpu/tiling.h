/* Every operation as a batch of matrix products, cut into tiles that fit a device. */
#ifndef DK_WORKER_GPU_TILING_H
#define DK_WORKER_GPU_TILING_H

#include <stdbool.h>

#include "base/conv.h"
#include "worker/gpu/arguments.h"

typedef enum dk_gpu_tile_axis {
    DK_GROUPS,
    DK_ROWS,
    DK_COLUMNS,
    DK_DEPTH,
    DK_AXES
} dk_gpu_tile_axis;

typedef struct dk_tile {
    size_t first[DK_AXES], count[DK_AXES];
} dk_tile;

/* A factor of the product: the patches of some images. A plain matrix is 1x1 patches. */
typedef struct dk_operand {
    dk_conv conv;
    size_t group_pixels; /* not 0 when groups are runs of pixels, as in weights */
    dk_gpu_tile_axis pixel_axis, term_axis;
    const void *values;
    bool int16; /* else four bytes an element */
} dk_operand;

typedef struct dk_gpu_tiling {
    size_t size[DK_AXES], step[DK_AXES];
    dk_operand left, right; /* rows by depth, and columns by depth */
    bool modular;
    size_t group_pitch, row_pitch; /* of the result, in elements */
} dk_gpu_tiling;

/* The elements [first, first + count) of an operand's values. */
typedef struct dk_reach {
    size_t first, count;
} dk_reach;

/* `budget` is the elements that one buffer should hold. It is exceeded only when the inputs of a
 * single output span more. The tiles of the weights do not depend on the items, which
 * dk_gpu_tiling_set_items adds later. */
dk_gpu_tiling dk_gpu_tiling_forward(const dk_conv *conv, dk_numbers numbers, const void *weights,
                                    size_t budget);
void dk_gpu_tiling_set_items(dk_gpu_tiling *tiling, const void *input, size_t items, size_t budget);
dk_gpu_tiling dk_gpu_tiling_gradient(const dk_conv *conv, dk_numbers numbers, const void *input,
                                     const void *output_gradient, size_t items, size_t budget);

/* Rows change slowest and depth fastest, so `index % dk_tiles_per_row_step` names a tile of the
 * right operand. */
size_t dk_tile_count(const dk_gpu_tiling *tiling);
size_t dk_tiles_per_row_step(const dk_gpu_tiling *tiling);
dk_tile dk_tile_at(const dk_gpu_tiling *tiling, size_t index);

size_t dk_tile_padded(const dk_tile *tile, dk_gpu_tile_axis axis);
size_t dk_packed_elements(const dk_operand *operand, const dk_tile *tile);
dk_reach dk_operand_reach(const dk_operand *operand, const dk_tile *tile);
/* For a source that holds the operand's reach. */
dk_gather_arguments dk_operand_gather(const dk_operand *operand, const dk_tile *tile, bool modular);

#endif
