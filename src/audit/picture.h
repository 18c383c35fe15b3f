/* Tensors as small pictures, for the page. */
#ifndef DK_AUDIT_PICTURE_H
#define DK_AUDIT_PICTURE_H

#include <stdbool.h>

#include "base/status.h"

typedef struct dk_layout {
    size_t height, width, channels;
    bool planar; /* channels first */
} dk_layout;

static inline size_t dk_layout_elements(const dk_layout *layout) {
    return layout->height * layout->width * layout->channels;
}

/* The likeliest reading of a sample: an image if it has the axes of one, else a vector. */
dk_layout dk_layout_of(const dk_shape *sample);

/* The values that are drawn black and white. */
typedef struct dk_grey_range {
    double low, high;
} dk_grey_range;

/* Of the finite values. */
dk_grey_range dk_range_of(const double *values, size_t count);

typedef struct dk_picture {
    void *png; /* NULL until it is drawn */
    size_t bytes;
    bool coarse; /* so small that smoothing would blur it */
} dk_picture;

/* Replaces the picture. Three channels are drawn as colours, and of any other number up to 16 are
 * tiled in grey. A vector is wrapped into a square. */
DK_MUST_USE dk_status dk_picture_draw(dk_picture *picture, const double *values, dk_layout layout,
                                      dk_grey_range range);
void dk_picture_release(dk_picture *picture);

#endif
