/* A look at a layer's results while they are still in cache. */
#ifndef DK_LINEAR_WATCH_H
#define DK_LINEAR_WATCH_H

#include <stddef.h>

/* Gets each item's finished pixels from the top down, and may change them in a way that bears
 * repeating: an item can start again, and only the last time counts. Several threads may call it,
 * for different items. */
typedef struct dk_watch {
    void (*see)(void *user, size_t item, size_t first_pixel, size_t pixels, float *values);
    void *user;
    size_t first_item; /* added to each item's index */
} dk_watch;

#endif
